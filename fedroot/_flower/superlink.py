"""A ServerApp's messages at the SuperLink, fetched without ever waiting for one.

Flower's own `pull_messages` returns only when every reply that has begun to arrive is whole, which
takes minutes if its sender has died.
"""

from collections.abc import Collection, Iterable
from typing import Any, cast

from flwr.app import Message
from flwr.proto.message_pb2 import (
    ConfirmMessageReceivedRequest,
    PullObjectRequest,
    PullObjectResponse,
)
from flwr.proto.runtime_pb2 import PullAppMessagesRequest
from flwr.serverapp import Grid
from flwr.supercore.inflatable.inflatable_object import iterate_object_tree
from flwr.supercore.inflatable.inflatable_utils import inflate_object_from_contents
from flwr.superlink.grid.http_grid import HttpGrid

# What the SuperLink answers for a piece of a message that its sender has yet to upload.
PIECE_NOT_THERE_YET = PullObjectResponse(object_found=True).SerializeToString()


class Mailbox:
    """Collects replies from any Grid. A request is known by the receipt that pushing it gave."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid

    def collect(self, receipts: Collection[str]) -> dict[str, Message | None]:
        """The replies that are whole by now. None stands for one that will never be."""
        replies = self._grid.pull_messages(list(receipts))
        return {reply.metadata.reply_to_message_id: reply for reply in replies}

    def withdraw(self, receipts: Iterable[str]) -> None:
        """Give up on these requests, and free what they and their replies take up."""


class _SuperLinkMailbox(Mailbox):
    def __init__(self, grid: HttpGrid) -> None:
        self._client = grid._runtime_client
        self._sender: dict[str, Any] = {"node": grid.node, "run_id": grid.run.run_id}
        # By receipt, the id of a reply that is on its way, and its pieces, None while missing.
        self._arriving: dict[str, tuple[str, dict[str, Any]]] = {}

    def collect(self, receipts: Collection[str]) -> dict[str, Message | None]:
        if unheard := [receipt for receipt in receipts if receipt not in self._arriving]:
            found = self._client.PullMessages(PullAppMessagesRequest(message_ids=unheard))
            for reply, tree in zip(found.messages_list, found.message_object_trees, strict=True):
                pieces = dict.fromkeys(piece.object_id for piece in iterate_object_tree(tree))
                self._arriving[reply.metadata.reply_to_message_id] = tree.object_id, pieces
        replies: dict[str, Message | None] = {}
        for receipt, (reply_id, pieces) in list(self._arriving.items()):
            if not self._fetch(pieces):
                replies[receipt] = None
            elif all(pieces.values()):
                replies[receipt] = cast(Message, inflate_object_from_contents(reply_id, pieces))
                self._delete(self._arriving.pop(receipt)[0])
        return replies

    def withdraw(self, receipts: Iterable[str]) -> None:
        # The SuperLink forgets a request that expires, but keeps its content to the run's end.
        for receipt in receipts:
            self._delete(receipt)
            if receipt in self._arriving:
                self._delete(self._arriving.pop(receipt)[0])

    def _fetch(self, pieces: dict[str, Any]) -> bool:
        """Fill in the pieces that have arrived, and return whether the rest still can."""
        for piece in [piece for piece, content in pieces.items() if not content]:
            found = self._client.PullObject(PullObjectRequest(object_id=piece, **self._sender))
            if not found.object_available:
                return found.object_found
            pieces[piece] = found.object_content
        return True

    def _delete(self, message_id: str) -> None:
        request = ConfirmMessageReceivedRequest(message_object_id=message_id, **self._sender)
        self._client.ConfirmMessageReceived(request)


def open_mailbox(grid: Grid) -> Mailbox:
    """The mailbox for a ServerApp's grid."""
    return _SuperLinkMailbox(grid) if isinstance(grid, HttpGrid) else Mailbox(grid)
