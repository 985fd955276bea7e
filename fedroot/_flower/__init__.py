"""Every name that fedroot takes from Flower's non-public modules."""

from typing import Any

from flwr.app import Message
from flwr.common.constant import SUPERLINK_NODE_ID, ErrorCode
from flwr.supercore.run import Run
from flwr.supercore.task_identity import TaskIdentity

__all__ = ["APP_FAILED", "APP_REFUSED", "Run", "ensure_identity", "node_info", "set_message_id"]

APP_FAILED = ErrorCode.CLIENT_APP_RAISED_EXCEPTION
APP_REFUSED = ErrorCode.INVALID_FAB


def ensure_identity() -> None:
    """Let this process make messages outside Flower's runtime. An existing identity is kept."""
    for name, value in (("task_id", 1), ("run_id", 1), ("node_id", SUPERLINK_NODE_ID)):
        try:
            getattr(TaskIdentity, name)
        except RuntimeError:
            setattr(TaskIdentity, name, value)


def set_message_id(message: Message, identity: str) -> None:
    """Give a message the id that a SuperLink would."""
    vars(message.metadata)["_message_id"] = identity


def node_info(node: int) -> Any:
    """What `Grid.get_nodes` says of a simulated node."""
    from flwr.proto.node_pb2 import NodeInfo

    return NodeInfo(node_id=node, status="online")
