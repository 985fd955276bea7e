"""Every name that fedroot takes from Flower's non-public modules."""

from typing import Any

from flwr.common.constant import SUPERLINK_NODE_ID, ErrorCode
from flwr.supercore.run import Run
from flwr.supercore.task_identity import TaskIdentity

__all__ = ["APP_FAILED", "APP_REFUSED", "Run", "ensure_identity", "ray_backend"]

APP_FAILED = ErrorCode.CLIENT_APP_RAISED_EXCEPTION
APP_REFUSED = ErrorCode.INVALID_FAB


def ensure_identity() -> None:
    """Let this process make messages outside Flower's runtime. An existing identity is kept."""
    for name, value in (("task_id", 1), ("run_id", 1), ("node_id", SUPERLINK_NODE_ID)):
        try:
            getattr(TaskIdentity, name)
        except RuntimeError:
            setattr(TaskIdentity, name, value)


def ray_backend(client_resources: dict[str, Any]) -> Any:
    """Flower's Ray backend, on the Ray that this process is connected to."""
    from flwr.server.superlink.fleet.vce.backend.raybackend import RayBackend

    return RayBackend({"client_resources": client_resources})
