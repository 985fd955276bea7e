"""The engine `ray`. Only this package imports Ray, and a worker imports only what it runs."""

from typing import TYPE_CHECKING

from fedroot._lazy import front_door

if TYPE_CHECKING:
    from fedroot.server._engines.ray.engine import RayEngine
    from fedroot.server._engines.ray.session import private_ray, ray_session, without_runtime_env

__getattr__ = front_door(__name__)
