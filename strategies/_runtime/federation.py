"""The problem and the clients, as a rule sees them."""

import math
from collections.abc import Iterable
from typing import TypeVar

import numpy as np

from fedroot._errors import InputError, OperatorError
from fedroot._types import Array, Resolvent
from fedroot._wire import is_stateful, read_total
from fedroot.messages import Reply, Request
from fedroot.strategies._runtime.exchanges import Exchanges
from fedroot.strategies._runtime.sampling import Sampler
from fedroot.strategies._runtime.traits import Traits

# Beyond this, NaN from T's resolvent means that the run has diverged.
_OVERFLOWING = 1e30

_SAMPLE = 5000  # Clients.

_Reply = TypeVar("_Reply", bound=Reply)


class Federation:
    """What a rule knows of the problem and of the clients. The runtime makes it.

    n: the number of clients.
    dimension: the size of x. A rule works on flat vectors, whatever the shape of x0.
    traits: what the operators offer.
    cohort_size, smallest_probability: how many clients a round asks, and the least p_i.
    masked: whether the sums are masked. Cohorts are then whole groups, and their size is a mean.
    has_resolvent: whether there is a T.
    round, seed: the number of the round under way, which is 0 in the set-up, and the run's seed.
    """

    def __init__(
        self,
        exchanges: Exchanges,
        traits: Traits,
        sampler: Sampler,
        shape: tuple[int, ...],
        resolvent: Resolvent | None,
    ) -> None:
        self._exchanges, self._shape, self._resolvent = exchanges, shape, resolvent
        self.n, self.dimension, self.traits = traits.clients, math.prod(shape), traits
        self.cohort_size, self.masked = sampler.mean_size, bool(exchanges.transport.groups)
        self.smallest_probability = sampler.smallest_probability
        self.has_resolvent, self.seed = resolvent is not None, sampler.seed
        self._sampler = sampler
        self._answered: list[int] = []  # In `Rule.update`: whose replies are in the total.

    @property
    def round(self) -> int:
        return self._exchanges.round

    def total(self, request: Request[_Reply], *, roughly: bool = False) -> _Reply:
        """Ask every client, outside a round, and return the sum of the replies.

        Call it from `Strategy.begin` or `Rule.request`. It raises if a client is gone, so change
        a rule's fields only after it has returned.

        roughly: an estimate will do, as for a first step size that the run then adapts. Of more
            than 10,000 clients a `Query` then goes to a fixed sample, whose sums are scaled up.
        """
        if not roughly or self.n <= 2 * _SAMPLE or self.masked or is_stateful(request):
            return read_total(request, *self._exchanges.ask_all(request))
        sample = sorted(np.random.default_rng(0).choice(self.n, _SAMPLE, replace=False).tolist())
        form, total = self._exchanges.ask_all(request, among=sample)
        for key in total.keys() - form.largest:
            scaled = total[key] * (self.n / _SAMPLE)
            total[key] = round(scaled) if key in form.whole else scaled
        return read_total(request, form, total)

    def resolvent(self, v: Array, step: float) -> Array:
        """J_{step·T}(v) = (I + step·T)⁻¹v, which is v if there is no T."""
        resolvent, shape = self._resolvent, self._shape
        if resolvent is None or not np.isfinite(v).all():
            return v
        try:
            value = np.array(resolvent(v.reshape(shape).copy(), step), dtype=np.float64)
        except InputError:
            raise
        except Exception as error:
            raise OperatorError(
                f"The resolvent of T, called as resolvent(v, step) with v of shape {shape}, "
                f"raised {type(error).__name__}: {str(error).rstrip('. ')}."
            ) from error
        if value.shape != shape:
            raise OperatorError(f"The resolvent of T returned shape {value.shape}, not {shape}.")
        if not np.isfinite(value).all() and max(np.abs(v).max(), step) < _OVERFLOWING:
            raise OperatorError("The resolvent of T returned NaN or infinity for a finite v.")
        return value.ravel()

    @property
    def _cohort(self) -> list[int]:
        """Who is asked in this round."""
        return self._exchanges.cohort

    def _ask_instead(self, clients: Iterable[int]) -> None:
        """From `Rule.request`: ask these clients in this round, and not the sampler's."""
        self._exchanges.cohort = sorted(clients)

    def _reset_clients(self) -> None:
        """Make every client start without state, and the set-up run again before the next round."""
        self._exchanges.acks[:] = 0
        self._exchanges.needs_rebuild = True
