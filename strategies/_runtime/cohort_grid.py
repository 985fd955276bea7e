"""The Grid that a Flower strategy is shown while fedroot's loop runs it."""

from collections.abc import Sequence
from typing import Any, NoReturn

from flwr.serverapp import Grid

from fedroot._errors import InputError

FIRST_NODE = 2  # Flower keeps the lowest node ids for itself.


class CohortGrid(Grid):
    """Node `2 + i` is client i. It lists nodes and carries nothing: the loop sends the messages.

    `cohort` has the nodes that fedroot drew for this round.
    """

    def __init__(self, clients: Sequence[int], cohort: Sequence[int]) -> None:
        self._nodes = [FIRST_NODE + client for client in clients]
        self.cohort = [FIRST_NODE + client for client in cohort]

    def get_node_ids(self) -> list[int]:
        return list(self._nodes)

    def _refuse(self, *arguments: Any, **keywords: Any) -> NoReturn:
        raise InputError(
            "In solve and compare, a Flower strategy may only ask its grid for the node ids. "
            "Run one that does more with fedroot.simulate."
        )

    create_message = push_messages = pull_messages = send_and_receive = set_run = _refuse
    get_nodes = _refuse
    run = property(_refuse)
