"""One client's masks in one session.

Each pair of a group agrees on a secret by X25519. For each request they derive a ChaCha20 stream
from it, which the earlier member adds and the later one subtracts. A stream is bound to the
session, the roster, the group's keys and everything that the group was asked, the ticket included.
The key lives in memory only, together with the record of what it has masked, so a client that
forgets the record has lost the key too. That is why one mask never covers two different values.
"""

import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from cryptography.hazmat.primitives import hashes, hmac
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from fedroot._errors import InputError
from fedroot._types import Payload
from fedroot._wire import KEY_BYTES, carry

_PROTOCOL = b"fedroot masked sums 1"


class ReusedMaskError(Exception):
    """The mask that a request calls for may already have covered another value."""


@dataclass
class Masker:
    """`context` names the session and the roster.

    `sign(statement)` signs with the client's lasting key, and `verify(member, statement,
    signature)` raises InputError unless that member signed so.
    """

    client: int
    group: range
    context: bytes
    key: X25519PrivateKey
    sign: Callable[[bytes], bytes]
    verify: Callable[[int, bytes, bytes], None]
    # The largest values of the latest reply, which the server asks for digit by digit.
    largest: Payload | None = None
    _ticket: int = 0
    _covered: dict[bytes, bytes] = field(default_factory=dict)  # Under the latest ticket.
    _peers: bytes = b""
    _secrets: dict[int, bytes] = field(default_factory=dict)

    def offer(self) -> bytes:
        """The public key, and a signature that ties it to this client and context."""
        public = self.key.public_key().public_bytes_raw()
        return public + self.sign(self._statement(self.client, public))

    def meet(self, peers: bytes) -> bool:
        """Agree on secrets with the group's offers. False if they lack this client's own key."""
        if peers == self._peers:
            return True
        offers, secrets = _split(peers), {}
        if len(offers) != len(self.group):
            raise InputError(f"It was sent {len(offers)} keys for a group of {len(self.group)}.")
        for member, offer in zip(self.group, offers, strict=True):
            public, signature = offer[:KEY_BYTES], offer[KEY_BYTES:]
            if member == self.client:
                if public != self.key.public_key().public_bytes_raw():
                    return False
                continue
            self.verify(member, self._statement(member, public), signature)
            shared = self.key.exchange(X25519PublicKey.from_public_bytes(public))
            secrets[member] = self._derive(shared, peers)
        self._peers, self._secrets = peers, secrets
        return True

    def turn_to(self, ticket: int) -> None:
        """Go on to this exchange, and never back."""
        if ticket < self._ticket:
            raise ReusedMaskError
        if ticket > self._ticket:
            self._ticket, self._covered, self.largest = ticket, {}, None

    def cover(self, words: np.ndarray, asked: bytes, vetoed: np.ndarray) -> np.ndarray:
        """The integers under their masks. `asked` is a digest of the request and its ticket.

        The `vetoed` columns get one more mask, which no other member takes off.
        """
        digest = hashlib.sha256(np.ascontiguousarray(words).data).digest()
        if self._covered.setdefault(asked, digest) != digest:
            raise ReusedMaskError
        if vetoed.size:
            own = self._derive(self.key.private_bytes_raw(), self._peers)
            words[:, vetoed] += _stream(own, asked, (len(words), vetoed.size))
        for member, secret in self._secrets.items():
            stream = _stream(secret, asked, words.shape)
            (np.add if self.client < member else np.subtract)(words, stream, out=words)
        return carry(words).astype(np.uint32)

    def _derive(self, secret: bytes, peers: bytes) -> bytes:
        return HKDF(hashes.SHA256(), 32, salt=_PROTOCOL, info=self.context + peers).derive(secret)

    def _statement(self, member: int, public: bytes) -> bytes:
        return _PROTOCOL + self.context + member.to_bytes(8, "big") + public


def _stream(secret: bytes, asked: bytes, shape: tuple[int, ...]) -> np.ndarray:
    keyed = hmac.HMAC(secret, hashes.SHA256())
    keyed.update(asked)
    # Each stream has a key of its own, so the nonce can be fixed.
    cipher = Cipher(algorithms.ChaCha20(keyed.finalize(), bytes(16)), mode=None)
    zeros = bytes(4 * math.prod(shape))
    return np.frombuffer(cipher.encryptor().update(zeros), "<u4").reshape(shape)


def _split(peers: bytes) -> list[bytes]:
    """Each offer is preceded by its length in one byte."""
    offers = []
    while peers:
        offers.append(peers[1 : 1 + peers[0]])
        peers = peers[1 + peers[0] :]
    return offers
