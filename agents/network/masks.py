"""Random words that add up to zero over all agents, modulo 2^64 (Bonawitz et al., 2017, with no server).

The agents stand in a ring, in the order of their numbers. Each agrees on a secret with its nearest few on either side,
and of each pair one adds the secret's stream and the other subtracts it. Without any one agent the ring is still in
one piece, so the masks of no smaller group than all the others cancel.

A stream only ever moves on, so no word of it masks two values. The keys last for one epoch, and cannot be saved.
"""

from collections.abc import Mapping
from math import ceil, log2

import numpy as np
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, CipherContext, algorithms, modes
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from numpy.typing import NDArray

from agents.messages import PrivacyError
from agents.shard import LEAST_PRIVATE

Words = NDArray[np.uint64]


class Masks:
    def __init__(self, agent: int, key: X25519PrivateKey, public_keys: Mapping[int, bytes]) -> None:
        ring = sorted(public_keys)
        if len(ring) < LEAST_PRIVATE:
            raise PrivacyError(f"masks need {LEAST_PRIVATE} agents or more, not {len(ring)}")
        self.agents = len(ring)
        place, reach = ring.index(agent), ceil(log2(len(ring)) / 2)
        partners = {ring[(place + step) % len(ring)] for step in range(-reach, reach + 1)} - {agent}
        self._streams = [(agent < other, _stream(key, public_keys[other])) for other in sorted(partners)]

    def add_to(self, words: Words) -> None:
        """All agents must ask for the same numbers of words, in the same order."""
        zeros = bytes(words.nbytes)
        for adds, stream in self._streams:
            (np.add if adds else np.subtract)(words, np.frombuffer(stream.update(zeros), "<u8"), out=words)


def _stream(key: X25519PrivateKey, other: bytes) -> CipherContext:
    both = b"".join(sorted([key.public_key().public_bytes_raw(), other]))
    secret = HKDF(SHA256(), 32, None, b"rankmesh masks" + both).derive(
        key.exchange(X25519PublicKey.from_public_bytes(other))
    )
    return Cipher(algorithms.AES(secret), modes.CTR(bytes(16))).encryptor()
