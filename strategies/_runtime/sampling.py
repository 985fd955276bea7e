"""Cohorts. Each has max(1, round(fraction·n)) clients and depends on the seed and round alone."""

from collections.abc import Sequence

import numpy as np

from fedroot._errors import InputError
from fedroot._types import Indexes

SAMPLINGS = ("shuffle", "independent")


class Sampler:
    """Uniform cohorts, drawn anew each round."""

    def __init__(self, clients: int, fraction: float, seed: int) -> None:
        self.clients = clients
        self.size = max(1, round(fraction * clients))
        self.smallest_probability = self.size / clients
        self.mean_size: float = self.size
        self.seed = seed

    @property
    def groups(self) -> Sequence[Sequence[int]]:
        """The sets of clients that a cohort takes whole."""
        return np.arange(self.clients)[:, None].tolist()

    def probability(self, client: int) -> float:
        """p_i, the chance that a client is in a round's cohort."""
        return self.smallest_probability

    def cohort(self, round_number: int) -> list[int]:
        """The sorted client indexes of a round. Rounds count from 1."""
        return sorted(self._draw(round_number - 1).tolist())

    def _draw(self, k: int) -> Indexes:
        return self._generator(k).choice(self.clients, self.size, replace=False, shuffle=False)

    def _generator(self, key: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, key])


class ShuffleSampler(Sampler):
    """Cohorts cut from a stream of shuffles, so that everyone works once per cycle."""

    _cycle = -1
    _order: Indexes = np.empty(0, dtype=int)

    def _draw(self, k: int) -> Indexes:
        cycle, start = divmod(k * self.size, self.clients)
        members = self._shuffle(cycle)[start : start + self.size]
        if len(members) < self.size:
            rest = self._shuffle(cycle + 1)[: self.size - len(members)]
            members = np.concatenate([members, rest])
        return members

    def _shuffle(self, cycle: int) -> Indexes:
        if cycle < self._cycle:
            self._cycle = -1
        while self._cycle < cycle:
            self._cycle += 1
            order = self._generator(self._cycle).permutation(self.clients)
            # A cohort that straddles two cycles must not hold a client twice.
            if taken := self._cycle * self.clients % self.size:
                free = np.flatnonzero(~np.isin(order, self._order[-taken:]))[: self.size - taken]
                order = np.concatenate([order[free], np.delete(order, free)])
            self._order = order
        return self._order


class WeightedSampler(Sampler):
    """Systematic sampling, which gives each client exactly its own probability."""

    def __init__(self, clients: int, fraction: float, seed: int, weights: Sequence[float]) -> None:
        super().__init__(clients, fraction, seed)
        if len(weights) != clients:
            raise InputError(f"probabilities has {len(weights)} entries for {clients} clients.")
        self._p = self.size * np.asarray(weights, dtype=float) / np.sum(weights)
        if self._p.max() > 1 + 1e-12:
            raise InputError(
                f"In cohorts of {self.size}, client {self._p.argmax()} would need probability "
                f"{self._p.max():.3g}. Lower fraction_train or even out the probabilities."
            )
        self.smallest_probability = float(self._p.min())
        self._edges = np.cumsum(self._p)[:-1]

    def probability(self, client: int) -> float:
        return float(self._p[client])

    def _draw(self, k: int) -> Indexes:
        points = self._generator(k).random() + np.arange(self.size)
        return np.searchsorted(self._edges, points, side="right")


class GroupSampler(Sampler):
    """Cohorts of whole groups, as masking needs them. `among_groups` draws the groups."""

    def __init__(self, groups: Sequence[Sequence[int]], among_groups: Sampler) -> None:
        self._groups, self._among_groups = groups, among_groups
        self.clients, self.seed = sum(map(len, groups)), among_groups.seed
        self.size = sum(sorted(map(len, groups))[: among_groups.size])  # Of the smallest cohort.
        self.smallest_probability = among_groups.smallest_probability
        self.mean_size = self.smallest_probability * self.clients

    @property
    def groups(self) -> Sequence[Sequence[int]]:
        return self._groups

    def cohort(self, round_number: int) -> list[int]:
        drawn = self._among_groups.cohort(round_number)
        return sorted(client for group in drawn for client in self._groups[group])
