"""Masking around a client's ordinary answer. The algorithm's half knows nothing of it."""

import hashlib
import json
import sys
from collections.abc import Callable

import numpy as np

from fedroot._store import pieces
from fedroot._types import Operator, Payload
from fedroot._wire import MASK, OFFER, PEERS, PREFIXES, Fault, OutOfRangeError, Terms
from fedroot.clients._masking.keyrings import Keyring
from fedroot.clients._masking.masker import Masker, ReusedMaskError
from fedroot.clients._runtime import Ledger, Responder

_FAR_OUT = 1e6


def is_masked(request: Payload) -> bool:
    """Whether a request belongs to masking, so that no number of the client leaves in the clear."""
    return MASK in request or request["verb"] == OFFER


def answer_masked(request: Payload, keyring: Keyring, work: Callable[[], Payload]) -> Payload:
    """The reply to a request for which `is_masked` holds. `work()` gives the plain reply."""
    if request["verb"] == OFFER:
        opened = keyring.open(request)
        offer = np.frombuffer(opened.offer(), np.uint8)
        return {f"{opened.client} 0 ": offer.astype(np.uint32)}
    terms = Terms.from_text(request[MASK])
    masker = keyring.find(terms.session, request)
    if masker is None or not masker.meet(request[PEERS]):
        return _fault(Fault.NEW_KEY, "it has restarted, and needs a new masking key")
    try:
        return _masked(request, terms, masker, work)
    except ReusedMaskError:
        return _fault(Fault.STALE, "its mask for this request has already been used")
    except OutOfRangeError as error:
        # By the size of what it sent, the server tells divergence from badly scaled data.
        return _fault(Fault.OPERATOR, f"{error}. Scale the problem down") | {"size": _size(request)}


def _masked(request: Payload, terms: Terms, masker: Masker, work: Callable[[], Payload]) -> Payload:
    layout, prefixes = terms.layout, request.get(PREFIXES, "[]")
    masker.turn_to(request["ticket"])
    if layout.digit and masker.largest is not None:
        reply = masker.largest
    elif "fault" in (reply := work()):
        return _without_own_size(reply, request)
    elif flaw := layout.form.flaw(reply):
        return _fault(Fault.OPERATOR, flaw)
    masker.largest = {key: reply[key] for key in layout.form.largest if key in reply}
    entries, words = layout.write(reply, json.loads(prefixes))
    asked = hashlib.sha256()
    shared = [request[key] for key in terms.shared]
    for piece in pieces([request["ticket"], request[MASK], prefixes, entries, shared]):
        asked.update(piece)
    name = f"{masker.group[0]} {layout.digit or 0} {entries}"
    return {name: masker.cover(words, asked.digest(), layout.vetoed(reply, entries))}


def _size(request: Payload) -> float:
    arrays = [value for value in request.values() if isinstance(value, np.ndarray)]
    return max((float(np.abs(array).max(initial=0)) for array in arrays), default=0.0)


def _without_own_size(fault: Payload, request: Payload) -> Payload:
    """An operator may fail at a point of the client's own. Tell only whether that was far out."""
    if "size" not in fault:
        return fault
    sent = _size(request)
    far_out = fault["size"] > max(_FAR_OUT, 2 * sent)
    return fault | {"size": sys.float_info.max if far_out else sent}


def _fault(fault: Fault, detail: str) -> Payload:
    return {"fault": fault.value, "detail": detail}


class MaskingResponder(Responder):
    """A simulated client's responder under masking."""

    def __init__(self, inner: Responder, keyring: Keyring) -> None:
        self._inner, self._keyring = inner, keyring

    def answer(
        self, request: Payload, ledger: Ledger, load_operator: Callable[[], Operator]
    ) -> tuple[Payload, Ledger]:
        def work() -> Payload:
            nonlocal ledger
            reply, ledger = self._inner.answer(request, ledger, load_operator)
            return reply

        reply = answer_masked(request, self._keyring, work)
        return reply, ledger
