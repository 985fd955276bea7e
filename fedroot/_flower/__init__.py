"""Every name that fedroot takes from Flower's non-public modules."""

from typing import TYPE_CHECKING, Any

from flwr.app import Message
from flwr.common.constant import SUPERLINK_NODE_ID, ErrorCode
from flwr.supercore.run import Run
from flwr.supercore.task_identity import TaskIdentity

from fedroot._lazy import front_door

if TYPE_CHECKING:
    from fedroot._flower.control import ControlApi
    from fedroot._flower.superlink import PIECE_NOT_THERE_YET, open_mailbox
    from fedroot._flower.supernode import run_supernode, sign_off

__getattr__ = front_door(__name__)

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
