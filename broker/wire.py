"""The binary format of messages and files, laid out in docs/wire.md.

A payload is a header, a msgpack structure, array blocks on 8-byte boundaries, an optional audience and a checksum.
In a `Body`, arrays stand anywhere in the structure. A `Frame` lists them apart, so neither end has to search for them.
"""

import struct
import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import msgpack
import numpy as np
import xxhash

from broker import arrays
from broker.port import Body, Content, Frame

MESSAGE_LIMIT = 2**30
"""The most bytes that a message may take, encoded or with its arrays expanded."""
FILE_LIMIT = 2**36

_MESSAGE = b"RMM"
_FRAME = b"RMA"
_FILE = b"RMF"
_VERSIONS = {_MESSAGE: 1, _FRAME: 2, _FILE: 1}
_HEADER = struct.Struct("<3sBIQQII")  # magic, version, sender, run, sequence, structure bytes, audience size
_CHECKSUM_BYTES = 8
_COPIED_TWICE = 2**15
"""Up to this many bytes, copying a payload once more is quicker than feeding its parts to the checksum one by one."""
_CONTAINERS = list, dict, tuple
_ARRAY = 1
_BIG_INTEGER = 2


class WireError(ValueError):
    """The bytes are damaged, or are not in a format that this version reads."""


class OversizedError(WireError):
    """The payload is, or would expand to, more than the limit."""


class Message(NamedTuple):
    run: int
    sender: int
    sequence: int
    body: Any
    """A `Body` or a `Frame`, as was sent."""


def encode(run: int, sender: int, sequence: int, body: Content, audience: Sequence[int] = ()) -> bytes:
    """Encode a message. `run` is unsigned. An `audience` narrows a broadcast to some of the sender's neighbours."""
    magic = _FRAME if type(body) is Frame else _MESSAGE
    return b"".join(_write(magic, run, sender, sequence, body, audience, MESSAGE_LIMIT))


def decode(payload: bytes) -> Message:
    """Decode a message, or raise WireError. Arrays are read-only, and dense ones are views of the payload."""
    return _read(_FRAME if payload[:3] == _FRAME else _MESSAGE, payload, MESSAGE_LIMIT)


def audience_of(payload: bytes) -> tuple[int, ...]:
    """The audience of a payload that `decode` has accepted. Empty means everyone who gets it."""
    count = _HEADER.unpack_from(payload)[-1]
    return struct.unpack_from(f"<{count}I", payload, len(payload) - _CHECKSUM_BYTES - 4 * count) if count else ()


def counted_size(payload: bytes, audience: Sequence[int]) -> int:
    """A payload's size as traffic. The audience is addressing, like a topic, so it is left out."""
    return len(payload) - 4 * len(audience)


def pack(body: Body) -> bytes:
    """Encode the content of a file, bit for bit."""
    return b"".join(pack_in_parts(body))


def pack_in_parts(body: Body) -> list[Any]:
    """As `pack`, in buffers to be written one after another. Large arrays are not copied."""
    parts = _write(_FILE, 0, 0, 0, body, (), FILE_LIMIT)
    _require_string_keys(body)  # Only now is the body known not to hold itself.
    return parts


def unpack(content: bytes) -> Body:
    """Decode the content of a file, or raise WireError. Arrays are read-only."""
    body: Body = _read(_FILE, content, FILE_LIMIT).body
    return body


def _require_string_keys(body: Body) -> None:
    """msgpack writes any key, so the mistake would only show when the file is needed."""
    pending: list[Any] = [body]
    while pending:
        items = pending.pop()
        if isinstance(items, dict):
            for key in items:
                if not isinstance(key, str):
                    raise TypeError(f"cannot encode the key {key!r}; keys must be strings")
            items = items.values()
        pending += [item for item in items if isinstance(item, _CONTAINERS)]


def _scalar(value: object) -> object:
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, int):  # past 64 bits, as in a random generator's state
        return msgpack.ExtType(_BIG_INTEGER, value.to_bytes(value.bit_length() // 8 + 1, "little", signed=True))
    raise TypeError(f"cannot encode a {type(value).__name__}")


class _Packers(threading.local):
    """Making a packer costs more than packing a small message, and one cannot be shared between threads."""

    def __init__(self) -> None:
        self.for_frames = msgpack.Packer(default=_scalar)


_PACKERS = _Packers()


def _scalar_from(code: int, data: bytes) -> int:
    if code != _BIG_INTEGER:
        raise ValueError(f"unknown extension {code}")
    return int.from_bytes(data, "little", signed=True)


def _write(
    magic: bytes, run: int, sender: int, sequence: int, body: Content, to: Sequence[int], limit: int
) -> list[Any]:
    parts: list[Any] = [b""]
    expanded = 0
    # Soft thresholding leaves many -0.0. Only a file keeps them, since they would spoil a message's sparsity.
    if isinstance(body, Frame):
        descriptors = []
        for array in body.arrays:
            descriptors.append(arrays.write(array, parts, False))
            expanded += array.nbytes
        structure = _PACKERS.for_frames.pack((body.values, descriptors))
    else:
        structure, expanded = _write_body(body, parts, signed_zeros=magic is _FILE)
    if expanded + len(structure) > limit:
        raise OversizedError(f"{expanded + len(structure)} bytes are more than the format's limit of {limit}")
    header = _HEADER.pack(magic, _VERSIONS[magic], sender, run, sequence, len(structure), len(to))
    parts[0] = header + structure + arrays.PADDING[len(structure) % 8]
    if to:
        parts.append(struct.pack(f"<{len(to)}I", *to))
    if expanded < _COPIED_TWICE:
        content = b"".join(parts)
        return [content, xxhash.xxh3_64_digest(content)]
    checksum = xxhash.xxh3_64()
    for part in parts:
        checksum.update(part)
    parts.append(checksum.digest())
    return parts


def _write_body(body: Body, parts: list[Any], signed_zeros: bool) -> tuple[bytes, int]:
    """Returns the structure, and the size of the arrays when dense."""
    expanded = 0

    def extend(value: object) -> object:
        nonlocal expanded
        if not isinstance(value, np.ndarray):
            return _scalar(value)
        expanded += value.nbytes
        return msgpack.ExtType(_ARRAY, arrays.write(value, parts, signed_zeros))

    structure = msgpack.packb(body, default=extend)
    return structure, expanded


def _read(magic: bytes, payload: bytes, limit: int) -> Message:
    if type(payload) is not bytes:
        payload = bytes(payload)  # views of it must be aligned and immutable
    if len(payload) > limit:
        raise OversizedError(f"{len(payload)} bytes are more than the format's limit of {limit}")
    if len(payload) < _HEADER.size + _CHECKSUM_BYTES:
        raise WireError(f"too short: {len(payload)} bytes")
    found, version, sender, run, sequence, structure_bytes, audience = _HEADER.unpack_from(payload)
    if found != magic:
        raise WireError(f"not a rankmesh {'file' if magic is _FILE else 'message'}")
    if version != _VERSIONS[magic]:
        raise WireError(f"written in format {version}, but this version of rankmesh reads format {_VERSIONS[magic]}")
    view = memoryview(payload)
    if xxhash.xxh3_64_digest(view[:-_CHECKSUM_BYTES]) != payload[-_CHECKSUM_BYTES:]:
        raise WireError("damaged or cut short: the checksum does not match")
    start, end = _HEADER.size + structure_bytes, len(payload) - _CHECKSUM_BYTES - 4 * audience
    if start > end:
        raise WireError("damaged: the header promises more bytes than there are")
    try:
        read = _read_frame if magic is _FRAME else _read_body
        body = read(payload, view[_HEADER.size : start], start + -start % 8, end, limit - structure_bytes)
    except WireError:
        raise
    except MemoryError:
        raise OversizedError("too large for this machine's memory") from None
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException) as error:
        raise WireError(f"damaged: {str(error) or type(error).__name__}") from None
    return tuple.__new__(Message, (run, sender, sequence, body))  # Its own constructor is slow.


def _read_frame(payload: bytes, structure: memoryview, offset: int, end: int, budget: int) -> Frame:
    values, descriptors = msgpack.unpackb(structure, ext_hook=_scalar_from, timestamp=1)
    found: list[Any] = []
    sparse = []
    for descriptor in descriptors:
        block = arrays.describe(descriptor)
        if block.layout == arrays.DENSE:
            found.append(np.ndarray(block.shape, block.dtype, payload, offset))
        else:
            sparse.append((len(found), block, offset))
            found.append(None)
        offset += block.stored_bytes
        budget -= block.dense_bytes
    if budget < 0:
        raise OversizedError("its arrays would expand to more than the format's limit")
    if offset != end:
        raise ValueError("the structure does not match the content")
    # Only now is every size known to be sound.
    for position, block, start in sparse:
        found[position] = arrays.read(block, payload, start)
    return Frame(values, found)


def _read_body(payload: bytes, structure: memoryview, offset: int, end: int, budget: int) -> Body:
    values: list[object] = []
    sparse: list[tuple[int, arrays.Block, int]] = []

    def extension(code: int, data: bytes) -> object:
        nonlocal offset, budget
        value: object = None
        if code == _ARRAY:
            block = arrays.describe(data)
            budget -= block.dense_bytes
            if budget < 0:
                raise OversizedError("its arrays would expand to more than the format's limit")
            if offset + block.stored_bytes > end:
                raise ValueError("an array runs past the end")
            if block.layout == arrays.DENSE:
                value = arrays.read(block, payload, offset)
            else:
                sparse.append((len(values), block, offset))
            offset += block.stored_bytes
        else:
            value = _scalar_from(code, data)
        values.append(value)
        return value

    # msgpack's own timestamp extension bypasses the hook; `timestamp=1` makes it a plain float.
    body: Body = msgpack.unpackb(structure, ext_hook=extension, timestamp=1)
    if offset != end or type(body) is not dict:
        raise ValueError("the structure does not match the content")
    if sparse:
        # Only now is every size known to be sound, so a second pass puts the expanded arrays in place.
        for position, block, start in sparse:
            values[position] = arrays.read(block, payload, start)
        ready = iter(values)
        body = msgpack.unpackb(structure, ext_hook=lambda code, data: next(ready), timestamp=1)
    return body
