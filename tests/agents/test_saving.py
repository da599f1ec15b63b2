"""State comes back from a checkpoint with the types that it had, or is refused by name."""

import enum
from collections import Counter, OrderedDict, defaultdict, deque, namedtuple
from types import SimpleNamespace

import numpy as np
import pytest

import rankmesh
from agents.definitions import define_method
from agents.saving import load, save, saved
from broker import wire

Pair = namedtuple("Pair", "first second")
Mode = enum.IntEnum("Mode", "ON OFF")


def stored(state, given=None):
    return wire.unpack(wire.pack({"state": save(state, given)}))["state"]


def running(name, method):
    define_method(name, method)
    return SimpleNamespace(options=SimpleNamespace(method=name))


@pytest.mark.parametrize(
    "value",
    [
        *(defaultdict(list, {1: [2]}), OrderedDict(b=1, a=2), Counter("aab"), deque([1, 2], 2), frozenset({1})),
        *(Pair(1, (2.0, "x")), Mode.OFF, 1 + 2j, np.float32(0.1), np.uint32(3), np.bool_(True)),
        *(np.ones(2, np.float16), np.asfortranarray(np.arange(6).reshape(2, 3) * 1j), np.array(2.0)),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_value_keeps_its_type(value):
    first, second = load(stored([value, value]))
    assert type(first) is type(value) and repr(first) == repr(value) and first is second


@pytest.mark.parametrize("bits", [np.random.PCG64, np.random.MT19937, np.random.Philox, np.random.SFC64])
def test_generators_go_on_where_they_were(bits):
    generators = [np.random.Generator(bits(seed)) for seed in range(3)]
    generators[0].random(dtype=np.float32)
    for before, after in zip(generators, load(stored(generators)), strict=True):
        assert before.random(dtype=np.float32) == after.random(dtype=np.float32)
        assert before.spawn(1)[0].random() == after.spawn(1)[0].random()


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        (defaultdict(lambda: 1), "a defaultdict whose factory"),
        (namedtuple("Unreachable", "a")(1), "Unreachable"),
        (np.array([None]), "an array of object"),
        (np.ma.zeros(1), "MaskedArray"),
        (print, "builtin_function"),
    ],
)
def test_the_rest_is_refused_with_its_path(value, cause):
    with pytest.raises(TypeError, match=rf"dict\['kept'\]\[1\] is .*{cause}"):
        save({"kept": [0, value]})


def test_a_circle_is_refused():
    circle = []
    circle.append(circle)
    with pytest.raises(TypeError, match="a reference back"):
        save(circle)


def test_a_released_method_may_keep_any_kind_of_dict():
    local = running("released", type("Released", (rankmesh.Method,), {}))
    assert load(stored(defaultdict(lambda: 1, a=2), local), local) == {"a": 2}


def test_namesakes_are_found_from_the_registered_class():
    def make():
        return saved(type("Helper", (), {})), saved(type("Made", (), {}))

    first, second, _ = make(), make(), make()
    content = stored([kind() for kind in first], running("made", first[1]))
    for kinds in (first, second):
        assert tuple(map(type, load(content, running("made", kinds[1])))) == kinds
