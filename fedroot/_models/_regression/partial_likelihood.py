"""Cox's partial likelihood of one site's rows, with its derivatives."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fedroot._models._regression.base import Derivatives, gram
from fedroot._types import Array, Indexes


def risk_spans(
    event_times: Sequence[Sequence[float]], strata: Any, times: Array
) -> tuple[Indexes, Indexes]:
    """For each row, the first of the event times at which it is at risk, and the end of those.

    `event_times` are sorted pairs of a stratum and a time.
    """
    # Complex numbers sort by their real part, and then by their imaginary part.
    pairs = np.reshape(event_times, (-1, 2)) @ np.array([1, 1j])
    first = np.searchsorted(pairs.real, strata)
    return first, np.searchsorted(pairs, strata + 1j * times, side="right")


class RiskSets:
    """Sums over the rows at risk at each event time, and over the times that a row is at risk."""

    def __init__(self, event_times: Sequence[Sequence[float]], strata: Array, times: Array) -> None:
        first, end = risk_spans(event_times, strata, times)
        self.size, self._exposed = len(event_times), end > first
        self.last = end - 1  # A row with an event has it at this time.
        owners = np.reshape(event_times, (-1, 2))[:, 0]
        # Each stratum is added up apart, since its risks may be far below another's.
        self._cuts = np.flatnonzero(np.diff(owners)) + 1

    def at_events(self, values: Array, rows: Any) -> Array:
        """For each time, the sum over those of the `rows` that leave at it or before the next."""
        sums = np.zeros((self.size, *values.shape[1:]))
        np.add.at(sums, self.last[rows], values[rows])
        return sums

    def at_risk(self, values: Array) -> Array:
        parts = np.split(self.at_events(values, self._exposed), self._cuts)
        return np.concatenate([np.cumsum(part[::-1], axis=0)[::-1] for part in parts])

    def so_far(self, values: Array) -> Array:
        """For each row, the sum of a value per time."""
        sums = np.concatenate([np.cumsum(part, axis=0) for part in np.split(values, self._cuts)])
        rows = np.zeros((len(self.last), *values.shape[1:]))
        rows[self._exposed] = sums[self.last[self._exposed]]
        return rows


class Efron:
    """Each stratum has its own baseline hazard, and ties are treated as Efron does.

    Of d rows with an event at one time, the l-th sees a risk set that has lost l/d of all d.
    """

    def __init__(self, X: Array, died: Any, weights: Array, strata: Array, times: Array) -> None:
        self.X, self.died, self.weights = X, died, weights
        self._strata = np.unique(strata, return_inverse=True)[1]
        event_times = np.unique(np.column_stack([strata, times])[died], axis=0)
        self._sets = sets = RiskSets(event_times.tolist(), strata, times)
        # For each event in the order of time: its time, l/d, and the mean weight of the d.
        self._time = time = np.sort(sets.last[died])
        self._ties = np.bincount(time, minlength=sets.size)
        self._lost = (np.arange(len(time)) - np.searchsorted(time, time)) / self._ties[time]
        self._mass = (sets.at_events(weights, died) / self._ties)[time]

    def _risks(self, z: Array) -> tuple[Array, Array, Array]:
        """The scores less their stratum's largest, the rows' risks, and each event's risk set's."""
        tops = np.full(self._strata.max(initial=0) + 1, -np.inf)
        np.maximum.at(tops, self._strata, z)
        z = z - tops[self._strata]
        risks = self.weights * np.exp(np.maximum(z, -650.0))
        return z, risks, self._per_event(risks)

    def _per_event(self, values: Array) -> Array:
        sets, time = self._sets, self._time
        return (
            sets.at_risk(values)[time] - (self._lost * sets.at_events(values, self.died)[time].T).T
        )

    def _per_time(self, values: Array) -> Array:
        sums = np.zeros((self._sets.size, *values.shape[1:]))
        np.add.at(sums, self._time, values)
        return sums

    def _per_row(self, values: Array) -> Array:
        """For each row, the sum of a value per event over the risk sets that it is in."""
        rows = self._sets.so_far(self._per_time(values))
        rows[self.died] -= self._per_time((self._lost * values.T).T)[self._sets.last[self.died]]
        return rows

    def log_likelihood(self, z: Array) -> float:
        z, _, totals = self._risks(z)
        own = self.weights[self.died] @ np.maximum(z[self.died], -650.0)
        return float(own - self._mass @ np.log(totals))

    def gradient(self, z: Array) -> Array:
        _, risks, totals = self._risks(z)
        return (self.weights * self.died - risks * self._per_row(self._mass / totals)) @ self.X

    def derivatives(self, z: Array) -> Derivatives:
        X, died, (_, risks, totals) = self.X, self.died, self._risks(z)
        hazards = self._mass / totals
        means = self._per_event(risks[:, None] * X) / totals[:, None]
        expected = risks * self._per_row(hazards)
        scores = risks[:, None] * self._per_row(hazards[:, None] * means) - expected[:, None] * X
        at_event = (self._per_time(means) / self._ties[:, None])[self._sets.last[died]]
        scores[died] += self.weights[died, None] * (X[died] - at_event)
        information = gram(X, expected) - gram(means, self._mass)
        return Derivatives(self.log_likelihood(z), scores, information)
