"""The one loop that runs every coordinate method."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from fedroot import _checks
from fedroot._errors import InputError, OperatorError
from fedroot._types import Array, Indexes, Operator
from fedroot.coordinate._blocks import draws, inclusion, partition, per_block
from fedroot.coordinate._constants import Constants
from fedroot.coordinate._methods import Method, Rule
from fedroot.coordinate._trackers import Tracker, track
from fedroot.problems import numbers

DIVERGED = 1e12


@dataclass(frozen=True, kw_only=True)
class Result:
    """The outcome of `solve`.

    Attributes:
        x: The last iterate.
        status: "converged" at `tol`, "finished" after all passes, or "diverged".
        message: The status in a sentence, with the remedy if the run diverged.
        passes: The passes after which the residual was measured, from 0.
        residuals: ‖Gx‖ / ‖Gx⁰‖ after each of those.
        parameters: The method's parameters as used. A theorem's may differ from block to block.
    """

    x: Array
    status: str
    message: str
    passes: Indexes
    residuals: Array
    parameters: dict[str, float | Array]


def solve(
    operator: Operator,
    x0: ArrayLike,
    method: Method,
    *,
    blocks: int | Sequence[ArrayLike | slice] | None = None,
    blocks_per_step: int = 1,
    probabilities: Literal["uniform", "lipschitz"] | ArrayLike = "uniform",
    passes: int = 100,
    tol: float | None = None,
    check_every: int = 1,
    lipschitz: ArrayLike | None = None,
    cocoercivity: ArrayLike | None = None,
    seed: int = 0,
    callback: Callable[[int, Array, float], object] | None = None,
) -> Result:
    """Find a vector x with G(x) = 0, updating randomly drawn blocks of its coordinates.

    Args:
        operator: G. An affine operator of `fedroot.problems`, or one with a method
            `block(x, indexes)` equal to `G(x)[indexes]`, is evaluated by block. Any other
            callable is evaluated in full once a step.
        x0: The starting vector.
        method: An instance of `OG`, `AOG`, `RCOG`, `ARCOG`, `RCFA` or `SBOE`.
        blocks: A number of equal blocks, or a partition as lists of indexes or slices.
            By default 50, or the dimension if that is less. `OG` and `AOG` take one.
        blocks_per_step: How many distinct blocks a step updates.
        probabilities: "uniform", "lipschitz" (in proportion to L_i), or a weight for each block.
        passes: The most passes to make. A pass draws as many blocks as there are.
        tol: Stop when ‖Gx‖ / ‖Gx⁰‖ is at most this.
        check_every: Passes between two measurements of the residual, each one evaluation of G.
        lipschitz: G's constant, or L_i for each block, if the operator does not know it.
        cocoercivity: Likewise β or β_i.
        seed: Fixes the draws.
        callback: Called with the pass, x and the residual at each measurement.

    >>> from fedroot.coordinate import RCOG
    >>> rotation = lambda x: np.array([x[1] - 1, 2 - x[0]])
    >>> solve(rotation, [0, 0], RCOG(), lipschitz=1, passes=10_000, tol=1e-9).x.round(6)
    array([2., 1.])
    """
    x = numbers("x0", x0).copy()
    if x.ndim != 1 or not x.size:
        raise InputError(f"x0 must be a non-empty vector, not of shape {x.shape}.")
    if not callable(operator):
        raise InputError("operator must be callable. For a matrix use fedroot.problems.Affine.")
    if not isinstance(method, Method):
        raise InputError(f"method must be an instance such as RCOG(), not {method!r}.")
    if getattr(operator, "set_valued", False):
        raise InputError("The operator is set-valued. Wrap it in splittings.DouglasRachford.")
    if blocks is None:
        blocks = 1 if method._one_block else min(len(x), 50)
    parts = partition(blocks, len(x))
    name = type(method).__name__
    if method._one_block and len(parts) > 1:
        raise InputError(f"{name} updates all coordinates. For blocks use {name[:-2]}RCOG.")
    if _checks.whole("blocks_per_step", blocks_per_step, least=1) > len(parts):
        raise InputError(f"blocks_per_step is {blocks_per_step}, but blocks is only {len(parts)}.")
    _checks.whole("passes", passes, least=0)
    _checks.whole("check_every", check_every, least=1)
    _checks.whole("seed", seed, least=0)
    _checks.optional("tol", tol, least=0)

    constants = Constants(operator, parts, lipschitz, cocoercivity)
    p = inclusion(_weights(probabilities, constants, len(parts)), blocks_per_step)
    rule = method._rule(p, constants)
    tracker = track(operator, x, parts, rule.r)
    first = _norm(tracker.value())
    if not math.isfinite(first):
        raise OperatorError("The operator is not finite at x0.")

    history = {0: 1.0 if first else 0.0}
    status = _status(history[0], tol)
    run = _passes(tracker, rule, draws(p, blocks_per_step, seed), blocks_per_step)
    done = 0
    while status == "finished" and done < passes:
        with np.errstate(over="ignore", invalid="ignore"):  # divergence is a status
            for _ in range(min(check_every, passes - done)):
                done = next(run)
            history[done] = _norm(tracker.value()) / first
            x = tracker.x.current()
        status = _status(history[done], tol)
        if callback is not None:
            callback(done, x, history[done])

    message = f"{name} {status} after {done} passes, at residual {history[done]:.2g}."
    return Result(
        x=x,
        status=status,
        message=f"{message} Lower {method._step_name}." if status == "diverged" else message,
        passes=np.array(list(history)),
        residuals=np.array(list(history.values())),
        parameters=rule.parameters,
    )


def _passes(
    tracker: Tracker, rule: Rule, chosen: Iterator[list[int]], per_step: int
) -> Iterator[int]:
    """Take steps for ever, and yield the number of each pass as it ends."""
    k = drawn = done = 0
    while True:
        done += 1
        while drawn < done * len(tracker.blocks):
            tracker.move(k, [(i, tracker.change(i, *rule.gains(k, i))) for i in next(chosen)])
            k += 1
            drawn += per_step
        yield done
        if rule.restart and done % rule.restart == 0:
            tracker.restart()
            k = 0


def _norm(value: Array) -> float:
    """Scaled first, so that the squares neither overflow nor vanish."""
    largest = float(np.abs(value).max())
    return largest * float(np.linalg.norm(value / largest)) if 0 < largest < math.inf else largest


def _status(residual: float, tol: float | None) -> str:
    if not residual < DIVERGED:
        return "diverged"
    return "converged" if residual <= (tol or 0.0) else "finished"


def _weights(probabilities: ArrayLike, constants: Constants, count: int) -> Array:
    if not isinstance(probabilities, str):
        return per_block("probabilities", probabilities, count)
    if probabilities not in ("uniform", "lipschitz"):
        raise InputError(
            f'probabilities must be "uniform", "lipschitz" or weights, not {probabilities!r}.'
        )
    return np.ones(count) if probabilities == "uniform" else constants.lipschitz
