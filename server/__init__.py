"""The round loop, its engines, and the records that a run leaves."""

from fedroot.server._run.loop import Result
from fedroot.server._solve import solve

__all__ = ["Result", "solve"]
