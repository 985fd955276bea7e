"""Where a client's `Masker` comes from: at a real site, and in a simulation."""

import hashlib
import json
import secrets
from collections.abc import Callable
from typing import Protocol

from cachetools import LRUCache
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from cryptography.hazmat.primitives.serialization import load_ssh_private_key, load_ssh_public_key

from fedroot._errors import InputError
from fedroot._types import Payload
from fedroot._wire import group_of
from fedroot.clients._masking.masker import Masker

_SESSIONS = 16  # A site keeps the keys of so many. An older one has to ask for a new key.
_SIMULATED_CLIENTS = 10_000  # A process keeps the agreed secrets of so many.


class Keyring(Protocol):
    def open(self, request: Payload) -> Masker:
        """The masker of the session for which this request asks for an offer."""

    def find(self, session: str, request: Payload) -> Masker | None:
        """The masker that was opened for this session, unless it has been forgotten."""


class SiteKeyring:
    """A real site's. It must outlive single messages, and is never written to disk.

    `private_key` is the site's lasting key, in OpenSSH form. `admit(roster)` gets every site's
    public key by name before the site takes part in a session, and raises to refuse it.
    """

    def __init__(
        self, name: str, private_key: bytes, admit: Callable[[dict[str, str]], None] | None = None
    ) -> None:
        key = load_ssh_private_key(private_key, None)
        assert isinstance(key, ec.EllipticCurvePrivateKey)
        self._name, self._key, self._admit = name, key, admit
        self._maskers: LRUCache[str, Masker] = LRUCache(_SESSIONS)

    def open(self, request: Payload) -> Masker:
        session, roster = request["session"], json.loads(request["roster"])
        names = sorted(roster)
        keys = [_public_key(name, roster[name]) for name in names]
        if self._name not in roster or keys[names.index(self._name)] != self._key.public_key():
            raise InputError("The server's roster does not have this site with its own key.")
        if len({key.public_numbers() for key in keys}) < len(keys):
            raise InputError("Two sites of the server's roster have the same key.")
        client = names.index(self._name)
        group = group_of(client, len(names))
        if self._admit:
            self._admit(roster)
        context = hashlib.sha256(json.dumps([session, sorted(roster.items())]).encode()).digest()

        def verify(member: int, statement: bytes, signature: bytes) -> None:
            try:
                keys[member].verify(signature, statement, ec.ECDSA(hashes.SHA384()))
            except InvalidSignature:
                raise InputError(
                    f"The masking key of site {names[member]!r} is not signed for this run and "
                    "roster. Compare the roster's fingerprint with that site."
                ) from None

        if session not in self._maskers or self._maskers[session].context != context:
            key = X25519PrivateKey.generate()
            self._maskers[session] = Masker(client, group, context, key, self._sign, verify)
        return self._maskers[session]

    def find(self, session: str, request: Payload) -> Masker | None:
        return self._maskers.get(session)

    def _sign(self, statement: bytes) -> bytes:
        return self._key.sign(statement, ec.ECDSA(hashes.SHA384()))


def _public_key(name: str, text: str) -> ec.EllipticCurvePublicKey:
    try:
        key = load_ssh_public_key(text.encode())
    except (ValueError, AttributeError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, ec.EllipticCurvePublicKey):
        raise InputError(f"The server's roster has no sound public key for site {name!r}.")
    return key


class SimulatedKeyring:
    """The keys of all simulated clients, which any worker process can make from one secret.

    A simulation has every client's rows at hand, so this protects nothing. It shows what masking
    does to the cohorts, the bytes and the answer. The keys are not signed.
    """

    def __init__(self, clients: int) -> None:
        self._clients, self._secret = clients, secrets.token_bytes(32)
        self._maskers: LRUCache[tuple[str, int], Masker] = LRUCache(_SIMULATED_CLIENTS)

    def open(self, request: Payload) -> Masker:
        return self.find(request["session"], request)

    def find(self, session: str, request: Payload) -> Masker:
        client = request["mask.client"]
        if (session, client) not in self._maskers:
            seed = hashlib.sha256(self._secret + f"{session} {client}".encode()).digest()
            key, group = X25519PrivateKey.from_private_bytes(seed), group_of(client, self._clients)
            masker = Masker(client, group, session.encode(), key, _no_signature, _no_check)
            self._maskers[session, client] = masker
        return self._maskers[session, client]


def _no_signature(statement: bytes) -> bytes:
    return b""


def _no_check(member: int, statement: bytes, signature: bytes) -> None:
    pass
