"""The round loop: stepping, scoring and stopping, and what a user sees of it."""

from typing import TYPE_CHECKING

from fedroot._lazy import front_door

if TYPE_CHECKING:
    from fedroot.server._run.console import Console, gentle_interrupt, printable, progress, say
    from fedroot.server._run.hooks import evaluator, observer
    from fedroot.server._run.loop import EXACT, OWN_COLUMNS, Evaluator, Observer, Result, Row, Run
    from fedroot.server._run.scoring import direct_scorer, remote_scorer

__getattr__ = front_door(__name__)
