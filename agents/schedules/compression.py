"""Compressing an algorithm's messages: each array is sent as a coarse code of its change since an earlier message.

Both ends rebuild the same approximation, and the next change is measured from that. So what one code leaves out is in
the next (error feedback), and the error vanishes as the algorithm settles. Where messages can be lost, the earlier
message is the last that the receiver has acknowledged, so a loss never leaves the two ends apart.
"""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import chain, repeat

from agents import codec
from agents.codec import Arrays
from agents.messages import KINDS, Message
from agents.saving import saved
from agents.schedules.codes import Code
from agents.shard import Compression

NONE = -1
"""As a message's number. A change from no message is the whole array."""
MOST_KEPT = 256
"""Of the messages that may yet be acknowledged. If one that was forgotten is, the channel begins afresh."""


class Compressed(Message):
    fields: str
    """The message without its arrays, as JSON."""
    codes: tuple[Code, ...]
    number: int
    base: int
    """The number of the message that the changes are from."""
    acknowledged: int
    """The latest of the receiver's messages that the sender has."""


@saved
@dataclass
class Channel:
    """Both directions of one link. In a `reliable` one, each message is sure to arrive, and in order."""

    how: Compression
    reliable: bool
    count: int = 0
    base_number: int = NONE
    base: Arrays = field(default_factory=list)
    sent: dict[int, tuple[Arrays, tuple[Code, ...]]] = field(default_factory=dict)
    """Those not yet acknowledged, each as its base and its codes, which take less room than it would."""
    received: dict[int, Arrays] = field(default_factory=dict)

    def compress(self, message: Message) -> Compressed:
        fields, arrays = codec.encode(message)
        codes = tuple(Code.of(*pair, self.how) for pair in zip(arrays, chain(self.base, repeat(None)), strict=False))
        self.count, latest = self.count + 1, max(self.received, default=NONE)
        compressed = Compressed(json.dumps(fields), codes, self.count, self.base_number, latest)
        self.sent[self.count] = self.base, codes
        self.sent.pop(self.count - MOST_KEPT, None)
        if self.reliable:
            self._move_base(self.count)
        return compressed

    def as_received(self, compressed: Compressed) -> Message:
        """What a reliable channel's last message becomes at the other end."""
        return _message(compressed.fields, self.base)

    def expand(self, compressed: Compressed) -> Message | None:
        """None if it does not fit what came before. The sender then hears that nothing has arrived."""
        if not self.reliable and compressed.acknowledged != self.base_number:
            self._move_base(compressed.acknowledged)
        try:
            arrays = self._rebuilt(compressed.codes, self.received.get(compressed.base, []))
            message = _message(compressed.fields, arrays)
        except (LookupError, TypeError, ValueError, RecursionError):
            self.received = {}
            return None
        kept = [number for number in self.received if number >= compressed.base][-MOST_KEPT:]
        self.received = {number: self.received[number] for number in kept} | {compressed.number: arrays}
        return message

    def _move_base(self, number: int) -> None:
        if number not in self.sent:
            self.base_number, self.base = NONE, []
            return
        base, codes = self.sent[number]
        self.base_number, self.base = number, self._rebuilt(codes, base)
        self.sent = {later: kept for later, kept in self.sent.items() if later > number}

    def _rebuilt(self, codes: Sequence[Code], base: Arrays) -> Arrays:
        arrays = [code.after(before, self.how) for code, before in zip(codes, chain(base, repeat(None)), strict=False)]
        for array in arrays:
            array.flags.writeable = False
        return arrays


def _message(text: str, arrays: Arrays) -> Message:
    fields = json.loads(text)
    return codec.decode(KINDS[fields[0]], fields, arrays)
