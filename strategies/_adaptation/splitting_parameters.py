"""The first β, ω and r of a Douglas-Rachford method, and whether it restarts."""

from collections.abc import Callable

import numpy as np

from fedroot import _checks
from fedroot._types import Array
from fedroot._wire import MeasureSecant, Secant
from fedroot.strategies._adaptation.domain import within_domain
from fedroot.strategies._adaptation.epochs import MEMORY, Epochs
from fedroot.strategies._adaptation.momentum import LARGEST_R, Momentum
from fedroot.strategies._adaptation.presets import check_preset
from fedroot.strategies._adaptation.restarts import Restarts
from fedroot.strategies._runtime import Federation, Rule

# The first β, in units of 1/L.
_FIRST_BETA = 10.0
# The default ω/(β p_min), with momentum and without. The theorem needs less than 2.
_RELAXATION, _PLAIN_RELAXATION = 1.9, 1.8
# A small r gives the averaging that rotations need. For gradients, r adapts.
_R = 4.0
# A start is near the root if its residual is below this share of the clients' ‖G_i x‖.
_NEAR = 0.02
# Numbers that all clients together keep for extrapolation, since a simulation holds them all.
_MOST_REMEMBERED = 15_000_000


class SplittingParameters:
    """What the user gave of `beta`, `omega` and, for a method with momentum, `r`."""

    def __init__(self, preset: str, **given: float | None) -> None:
        self._given = {name: _checks.optional(name, v, above=0) for name, v in given.items()}
        self._theory = check_preset(preset) == "theory"

    def complete(self, plain: Callable[..., Rule], x0: Array, federation: Federation) -> Rule:
        """`plain(**parameters)`, with restarts around it unless it is to run as printed."""
        given, traits = self._given, federation.traits
        as_printed = self._theory or None not in given.values()
        relaxation = _RELAXATION if "r" in given else _PLAIN_RELAXATION
        share = federation.smallest_probability
        share *= 1.0 if self._theory or traits.nonmonotone else relaxation
        beta, near_root = given["beta"] or (given["omega"] or 0.0) / share, False
        if not (beta and as_printed):
            request = MeasureSecant(x=x0, set_valued=traits.set_valued)
            secant = federation.total(request, roughly=not (as_printed or traits.nonmonotone))
            beta = beta or self._first_beta(secant, federation)
            near_root = not as_printed and _near_root(x0, secant, beta, federation)
        r = LARGEST_R if traits.symmetric and not self._theory else _R
        defaults = {"beta": beta, "omega": share * beta, "r": r}
        rule = plain(**{name: value or defaults[name] for name, value in given.items()})
        if as_printed:
            return rule
        cycle = 1 / federation.smallest_probability
        epochs = Epochs(offset=np.zeros_like(x0), cycle=cycle, memory=_memory(federation))
        epochs.schedule(delivered=1.0)
        adapts = given["beta"] is None and given["omega"] is None
        restarts = Restarts(
            rule=rule,
            epochs=epochs,
            beta_adapts=adapts,
            first_beta=beta,
            near_root=near_root,
            momentum=Momentum() if traits.symmetric and given.get("r", 0) is None else None,
        )
        return within_domain(restarts, federation)

    def _first_beta(self, total: Secant, federation: Federation) -> float:
        run, rise = total.run / federation.n, total.rise / federation.n
        if not (run > 0 and rise > 1e-200):
            return 1.0
        if federation.traits.nonmonotone:  # Only below 1/L is every resolvent sure to exist.
            return 0.5 * run / total.largest_rise
        return (1.0 if self._theory else _FIRST_BETA) * run / rise


def _near_root(x0: Array, total: Secant, beta: float, federation: Federation) -> bool:
    if federation.traits.set_valued or total.value is None:
        return False
    step = x0 - federation.resolvent(x0 - beta * (total.value / federation.n), beta)
    return bool(np.linalg.norm(step) / beta < _NEAR * np.sqrt(total.size / federation.n))


def _memory(federation: Federation) -> int:
    """How many ends of epochs a client may keep. Mixing them needs a nearly linear map."""
    traits, dimension = federation.traits, federation.dimension
    constrained_game = federation.has_resolvent and not traits.symmetric
    if traits.set_valued or traits.nonmonotone or constrained_game or traits.dtype != "float64":
        return 0
    return min(MEMORY, dimension, _MOST_REMEMBERED // (traits.clients * dimension))
