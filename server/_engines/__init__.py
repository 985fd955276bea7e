"""Engines: where simulated clients run, in this process or on Ray."""

from typing import TYPE_CHECKING

from fedroot._lazy import front_door

if TYPE_CHECKING:
    from fedroot.server._engines.choice import check_engine, open_engine
    from fedroot.server._engines.clients import Clients, checked_operators
    from fedroot.server._engines.engine import Engine, SurveyError
    from fedroot.server._engines.grid import RUN_ID, EngineGrid
    from fedroot.server._engines.local import LocalEngine
    from fedroot.server._engines.memory import data_budget
    from fedroot.server._engines.ray import private_ray, ray_session, without_runtime_env

__getattr__ = front_door(__name__)
