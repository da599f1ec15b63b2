"""The socket of a session, once it has logged in: MQTT 3.1.1 packets written and read many at a time.

Only PUBLISH and PUBACK are understood here. paho would spend several system calls and a dozen objects on each, which
is more than the agents spend on a small message. Every other packet passes through, whole, to and from paho.
"""

import asyncio
import socket
import ssl
from collections.abc import Iterator
from typing import Protocol

_PUBLISH = 0x30
_QOS_1 = 0x02
_RETAINED = 0x01
_PUBACK = 0x40
_LONGEST_LENGTH = 4
_READ_BYTES = 2**18
_READS_PER_TURN = 64
_WOULD_BLOCK = BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError
_QUICK_ACK: int | None = getattr(socket, "TCP_QUICKACK", None)


class Listener(Protocol):
    def published(self, topic: str, payload: bytes) -> None: ...

    def confirmed(self, packet_id: int) -> None: ...

    def other(self, packet: bytes) -> None: ...

    def lose(self) -> None: ...


def publish_header(topic: str, size: int, packet_id: int | None = None) -> bytes:
    """What goes before a payload of `size` bytes. With an id, it asks for a PUBACK."""
    name = topic.encode()
    rest = len(name).to_bytes(2) + name + (b"" if packet_id is None else packet_id.to_bytes(2))
    start, remaining = [_PUBLISH if packet_id is None else _PUBLISH | _QOS_1], len(rest) + size
    while remaining > 127:
        start.append(remaining & 127 | 128)
        remaining >>= 7
    return bytes([*start, remaining]) + rest


def whole_packets(data: bytearray) -> Iterator[tuple[int, int, int]]:
    """Where each begins, where its fixed header ends, and where it ends. Raises ValueError if that makes no sense."""
    start, size = 0, len(data)
    while True:
        length, body = 0, start + 1
        for place in range(_LONGEST_LENGTH):
            if body >= size:
                return
            digit, body = data[body], body + 1
            length |= (digit & 127) << 7 * place
            if digit < 128:
                break
        else:
            raise ValueError("a packet's length has too many digits")
        if body + length > size:
            return
        yield start, body, body + length
        start = body + length


class Line:
    def __init__(self, sock: socket.socket, listener: Listener) -> None:
        self._socket, self._listener, self._descriptor = sock, listener, sock.fileno()
        self._loop = asyncio.get_running_loop()
        self._unread, self._unsent = bytearray(), bytearray()
        self._blocked = self._closed = False
        self._loop.add_reader(self._descriptor, self._read)

    def add(self, data: bytes) -> None:
        """It goes with the next `flush`."""
        self._unsent += data

    def flush(self) -> None:
        """Write what the socket takes now, and the rest as soon as it takes more."""
        if self._closed:
            return
        try:
            while self._unsent:
                del self._unsent[: self._socket.send(self._unsent)]
        except _WOULD_BLOCK:
            pass
        except OSError:
            self._listener.lose()
            return
        if self._unsent and not self._blocked:
            self._loop.add_writer(self._descriptor, self.flush)
        elif self._blocked and not self._unsent:
            self._loop.remove_writer(self._descriptor)
        self._blocked = bool(self._unsent)

    def close(self) -> None:
        """Stop watching the socket. Closing it is for its owner."""
        if not self._closed:
            self._closed = True
            self._loop.remove_reader(self._descriptor)
            self._loop.remove_writer(self._descriptor)

    def _read(self) -> None:
        try:
            for _ in range(_READS_PER_TURN):
                # TLS gives a record at a time, and `_READ_BYTES` holds any, so none is left where no selector sees it.
                if not (data := self._socket.recv(_READ_BYTES)):
                    raise ConnectionResetError
                self._unread += data
                self._dispatch()
                if self._closed:
                    return
        except _WOULD_BLOCK:
            pass
        except (OSError, ValueError):
            self._listener.lose()
            return
        if _QUICK_ACK is not None:
            # A broker without TCP_NODELAY, such as iotcore, would sit on the rest of a round for 40 ms.
            self._socket.setsockopt(socket.IPPROTO_TCP, _QUICK_ACK, 1)

    def _dispatch(self) -> None:
        data, listener, end = self._unread, self._listener, 0
        with memoryview(data) as view:
            for start, body, end in whole_packets(data):
                if data[start] & ~_RETAINED == _PUBLISH:
                    payload = body + 2 + int.from_bytes(data[body : body + 2])
                    if payload > end:
                        raise ValueError("a topic runs past the end of its packet")
                    listener.published(data[body + 2 : payload].decode(), view[payload:end].tobytes())
                elif data[start] == _PUBACK:
                    listener.confirmed(int.from_bytes(data[body:end]))
                else:
                    listener.other(view[start:end].tobytes())
        del data[:end]
