"""Reading captured payloads and stored files. docs/wire.md has their layout."""

from agents import agent, watcher  # noqa: F401 (they define every built-in kind of message)
from agents.codec import MalformedError, decode_packet
from broker.wire import WireError, decode, unpack

__all__ = ["MalformedError", "WireError", "decode", "decode_packet", "unpack"]
