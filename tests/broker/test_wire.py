import contextlib
import struct
import tracemalloc

import msgpack
import numpy as np
import pytest
import xxhash
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp

from broker import wire
from broker.arrays import DTYPES

ARRAYS = hnp.arrays(st.sampled_from(DTYPES), hnp.array_shapes(min_dims=0, max_dims=3, min_side=0, max_side=9))
LEAVES = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5) | st.binary(max_size=5) | ARRAYS
VALUES = st.recursive(LEAVES, lambda inner: st.lists(inner) | st.dictionaries(st.text(max_size=3), inner), max_leaves=6)


def sparse(share, dtype=np.float64, shape=(40, 50)):
    random = np.random.default_rng(0)
    return np.where(random.random(shape) < share, random.normal(size=shape), 0).astype(dtype)


SAMPLE = wire.encode(
    7, 3, 9, {"a": [1, "x", 2**70], "d": np.ones(3), "i": sparse(0.01, shape=300), "b": sparse(0.1, shape=300)}, (1, 2)
)


def sealed(content):
    return content + xxhash.xxh3_64_digest(content)


def forged(structure, blocks=b""):
    packed = msgpack.packb(structure)
    header = struct.pack("<3sBIQQII", b"RMM", 1, 0, 0, 0, len(packed), 0)
    return sealed(header + packed + bytes(-len(packed) % 8) + blocks)


def promise(layout, nonzeros, *shape):
    return msgpack.ExtType(1, struct.pack(f"<BBI{len(shape)}I", 0, layout, nonzeros, *shape))


def assert_same(got, sent):
    assert type(got) is type(sent)
    if isinstance(sent, np.ndarray):
        assert got.flags.aligned and not got.flags.writeable
        np.testing.assert_array_equal(got, sent, strict=True)
    elif isinstance(sent, dict):
        assert list(got) == list(sent)
        assert_same(list(got.values()), list(sent.values()))
    elif isinstance(sent, list):
        for pair in zip(got, sent, strict=True):
            assert_same(*pair)
    else:
        assert repr(got) == repr(sent)


@given(st.dictionaries(st.text(max_size=3), VALUES, max_size=3))
@settings(max_examples=60)
def test_any_body_comes_back(body):
    message = wire.decode(wire.encode(2**64 - 1, 5, 6, body))
    assert message[:3] == (2**64 - 1, 5, 6)
    assert_same(message.body, body)
    assert_same(wire.unpack(wire.pack(body)), body)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(("share", "most"), [(0, 0.02), (0.005, 0.03), (0.2, 0.28), (1, 1.02)])
def test_sparse_arrays_are_small_and_exact(share, most, dtype):
    array = sparse(share, dtype)
    array[0, :2] = np.nan, np.inf
    body = {"A": array.T, "after": np.arange(3)}
    payload = wire.encode(0, 0, 0, body)
    assert len(payload) - 64 < most * array.nbytes
    assert_same(wire.decode(payload).body, body)


def test_dense_arrays_are_views_of_the_payload():
    payload = wire.encode(0, 0, 0, {"odd": np.ones(3, np.int8), "Q": np.ones(1000)})
    assert np.shares_memory(wire.decode(payload).body["Q"], np.frombuffer(payload, np.uint8))


def test_negative_zeros_are_sparse_in_messages_and_kept_in_files():
    array = -np.zeros(1000)
    assert len(wire.encode(0, 0, 0, {"A": array})) < 100
    assert np.signbit(wire.unpack(wire.pack({"A": array}))["A"]).all()


def test_numpy_scalars_tuples_and_byte_orders_are_normalised():
    body = {"v": (np.float32(0.5), np.float64(2), np.int16(3), np.True_), "w": np.arange(2, dtype=">f8")}
    assert_same(wire.unpack(wire.pack(body)), {"v": [0.5, 2.0, 3, True], "w": np.arange(2.0)})


@pytest.mark.parametrize("value", [{1, 2}, np.ones(2, complex), np.array([None]), [{3: 4}]])
def test_what_could_not_be_read_is_not_written(value):
    with pytest.raises(TypeError, match="cannot encode"):
        wire.pack({"v": value})


def test_kinds_and_versions_are_told_apart():
    with pytest.raises(wire.WireError, match="not a rankmesh file"):
        wire.unpack(SAMPLE)
    with pytest.raises(wire.WireError, match="format 2"):
        wire.decode(sealed(b"RMM\x02" + SAMPLE[4:-8]))


def test_every_truncation_and_changed_byte_is_refused():
    assert wire.audience_of(SAMPLE) == (1, 2)
    for at in range(len(SAMPLE)):
        flipped = SAMPLE[:at] + bytes([SAMPLE[at] ^ 1]) + SAMPLE[at + 1 :]
        for damaged in (SAMPLE[:at], flipped):
            with pytest.raises(wire.WireError):
                wire.decode(damaged)


@given(st.lists(st.tuples(st.integers(0, len(SAMPLE)), st.binary(min_size=1, max_size=4), st.booleans()), max_size=3))
@settings(max_examples=300)
def test_damage_under_a_repaired_checksum_raises_nothing_else(edits):
    content = bytearray(SAMPLE[:-8])
    for at, patch, insert in edits:
        content[at : at if insert else at + len(patch)] = patch
    with contextlib.suppress(wire.WireError):
        payload = sealed(bytes(content))
        assert isinstance(wire.decode(payload).body, dict)
        assert len(wire.audience_of(payload)) < len(payload)


@pytest.mark.parametrize(
    "payload",
    [
        forged([1]),
        forged({"A": promise(0, 0, 1000)}),
        forged({"A": promise(0, 0, 0, *[2**32 - 1] * 7)}),
        forged({"A": promise(2, 0, 2**31, 2**31)}),
        forged({"A": [promise(2, 0, 2**26)] * 3}),
        forged({"A": promise(2, 1, 4)}, struct.pack("<dII", 1, 4, 0)),
        forged({"A": promise(2, 2, 4)}, struct.pack("<ddII", 1, 1, 2, 2)),
        forged({"A": promise(1, 1, 4)}, struct.pack("<dQ", 1, 0xF0)),
        forged({"A": msgpack.ExtType(9, b"")}),
        forged({}, bytes(8)),
    ],
    ids=lambda payload: "",
)
def test_false_promises_are_refused_before_allocating(payload):
    tracemalloc.start()
    try:
        with pytest.raises(wire.WireError):
            wire.decode(payload)
        assert tracemalloc.get_traced_memory()[1] < 2**20
    finally:
        tracemalloc.stop()
