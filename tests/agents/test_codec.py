"""Every field of a message is checked at the border, and a message comes back as it was sent."""

import dataclasses
from typing import Literal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import agents.agent  # noqa: F401 (it defines every built-in kind)
from agents import codec
from agents.messages import KINDS, Envelope, Message, Packet, field_types
from agents.types import Array, Indices
from broker import wire
from broker.port import Frame


class Part(Message):
    place: int
    size: float


class Everything(Message):
    count: int
    size: float
    name: Literal["a", "b"]
    values: Array
    places: Indices | None = None
    parts: tuple[Part, ...] = ()
    flag: bool = False


class Derived(Message):
    size: float

    def __post_init__(self):
        object.__setattr__(self, "square", self.size**2)


def test_a_message_that_is_read_is_finished_like_one_that_is_made():
    assert codec.decode(Derived, *codec.encode(Derived(3.0))).square == 9


def sample():
    sparse = np.zeros((40, 30), np.float32)
    sparse[3, 4] = 2.5
    content = Everything(np.int64(3), 1, "b", sparse, np.arange(4), (Part(1, 0.5),), np.True_)
    return Packet((1, 0), 0, 0.25, 0, {2: (0, -1.0, 0, 0)}, [Envelope(5, 2, content)], Part(2, 1.5))


def received():
    return wire.decode(wire.encode(1, 0, 0, Frame(*codec.encode_packet(sample())))).body


def test_a_message_crosses_the_wire_with_the_declared_types():
    frame = received()
    packet = codec.decode_packet(frame.values, frame.arrays)
    assert dataclasses.replace(sample(), items=packet.items, datagram=packet.datagram) == packet
    (envelope,) = packet.items
    got = envelope.content
    assert [(type(value), value) for value in (got.count, got.size, got.flag)] == [(int, 3), (float, 1.0), (bool, True)]
    assert vars(got.parts[0]) == {"place": 1, "size": 0.5} and got.name == "b"
    np.testing.assert_array_equal(got.values, sample().items[0].content.values, strict=True)
    assert got.places.tolist() == [0, 1, 2, 3] and not got.values.flags.writeable


def test_every_kind_is_a_frozen_dataclass_with_a_number_of_its_own():
    ours = [kind for kind in KINDS.values() if kind.__module__.startswith("agents.")]
    assert len(ours) > 30 and all(kind.__dataclass_params__.frozen for kind in ours)
    assert not [kind for kind in ours if object in field_types(kind).values() and kind.__name__ != "Untyped"]
    with pytest.raises(dataclasses.FrozenInstanceError):
        sample().items[0].rank = 1

    def descendants(kind):
        return {kind}.union(*map(descendants, kind.__subclasses__()))

    assert {kind for kind in descendants(Message) - {Message} if kind.__module__.startswith("agents.")} == set(ours)


def spoiled(values):
    """Copies with one value of the wrong type, or one missing, at any depth."""
    yield values[:-1]
    for place, value in enumerate(values):
        wrong = list(spoiled(value)) if isinstance(value, list) and isinstance(value[0], int) else []
        if isinstance(value, list) and isinstance(value[0], list):
            wrong = [[each] for each in spoiled(value[0])]
        for other in [*wrong, "text", {"a": 1}, {}]:
            yield [*values[:place], other, *values[place + 1 :]]


def test_any_wrong_field_is_refused():
    values, arrays = dataclasses.astuple(received())
    cases = [(each, arrays) for each in spoiled(values)]
    cases += [(values, wrong) for wrong in (arrays[:1], arrays[::-1], [*arrays, arrays[0]])]
    cases.append(codec.encode(Part(1, 0.5)))
    assert len(cases) > 80
    for case in cases:
        with pytest.raises(codec.MalformedError):
            codec.decode_packet(*case)


@given(st.recursive(st.none() | st.integers() | st.floats() | st.sampled_from(sorted(KINDS)[:8]), st.lists))
def test_noise_is_refused_and_raises_nothing_else(values):
    with pytest.raises(codec.MalformedError):
        codec.decode_packet(values, [])
    with pytest.raises(codec.MalformedError):
        codec.decode(Envelope, [Envelope.kind_number, values], [])


@given(st.binary(max_size=40), st.integers(0, 10**6))
def test_a_damaged_frame_is_a_wire_error(noise, where):
    payload = wire.encode(1, 0, 0, Frame(*codec.encode_packet(sample())))
    where %= len(payload)
    with pytest.raises(wire.WireError):
        wire.decode(payload[:where] + noise + b"!" + payload[where:])


class Loose(Message):
    table: dict


class Longer(Part):
    more: int = 0


def test_a_field_takes_a_subclass_of_its_message():
    sent = Everything(1, 1.0, "a", np.zeros(1), parts=(Longer(1, 0.5, 7),))
    (part,) = codec.decode(Everything, *codec.encode(sent)).parts
    assert type(part) is Longer and part.more == 7
    values, arrays = codec.encode(sent)
    values[6] = [codec.encode(Envelope(0, 0, part))[0]]
    with pytest.raises(codec.MalformedError):
        codec.decode(Everything, values, arrays)


def test_kinds_of_one_name_are_not_confused():
    def make():
        class Made(Message):
            count: int

        return Made

    for kind in (make(), make()):
        assert type(codec.decode(Envelope, *codec.encode(Envelope(0, 0, kind(1)))).content) is kind


@pytest.mark.parametrize(
    ("message", "cause"),
    [
        (Everything(1.5, 1.0, "a", np.zeros(1)), "Everything.count takes int, so a value of type float"),
        (Everything(1, np.ones(2), "a", np.zeros(1)), "Everything.size takes float, so an array of float64"),
        (Everything(1, 1.0, "c", np.zeros(1)), "Everything.name takes only one of"),
        (Everything(1, 1.0, "a", [1.0]), "list does not fit"),
        (Everything(1, 1.0, "a", np.arange(2)), "Everything.values takes an array of floats, so an array of int64"),
        (Everything(1, 1.0, "a", np.zeros(1), parts=np.zeros(2)), "Everything.parts takes a tuple"),
        (Everything(1, 1.0, "a", np.zeros(1), parts=(Loose({}),)), "each item of Everything.parts takes a Part"),
        (Loose({}), "Loose.table: a message cannot have a field of type"),
        ({"y": 1}, "dict cannot be sent"),
        (Envelope(0, 0, {"y": 1}), "Envelope.content takes a Message"),
    ],
)
def test_a_senders_mistake_is_raised_at_the_sender(message, cause):
    with pytest.raises(TypeError, match=cause):
        codec.encode(message)
