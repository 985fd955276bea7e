"""The engine `ray`. Only this package imports Ray."""

from fedroot.server._engines.ray.engine import RayEngine
from fedroot.server._engines.ray.session import private_ray, ray_session, without_runtime_env

__all__ = ["RayEngine", "private_ray", "ray_session", "without_runtime_env"]
