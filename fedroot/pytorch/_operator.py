"""One client's operator: the gradient of a module's loss on its rows, by autograd."""

import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fedroot._types import Array, Indexes
from fedroot.pytorch import _jacobian, _pooling
from fedroot.pytorch._data import Collate, Placement, Rows, as_rows
from fedroot.pytorch._layers import Mode
from fedroot.pytorch._model import Model
from fedroot.pytorch._network import WorkingCopy
from fedroot.pytorch._optimizer import Optimizer, OptimizerRun, Terms
from fedroot.pytorch._resolvent import InexactResolvent, LocalSteps


@dataclass(frozen=True)
class Problem:
    """What all clients have in common.

    l2: one strength for each parameter.
    penalty: the same, with the optimiser's weight decay added.
    """

    model: Model
    form: _pooling.Form
    collate_fn: Collate | None
    l2: Sequence[float]
    penalty: Sequence[float]
    chunk_size: int
    local_steps: LocalSteps
    optimizer: Optimizer | None
    jacobian: bool
    monotone: bool

    def rows(self, data: Any) -> Rows:
        network = self.model.network
        return as_rows(data, Placement(network.dtype, network.device), self.collate_fn)

    def tally(self, rows: Rows) -> _pooling.Tally:
        return _pooling.tally(self.model, self.form, rows, self.chunk_size)

    def operator(self, data: Any, weight: float) -> "ModuleOperator":
        """That of `weight` times the loss of this data alone."""
        rows = self.rows(data)
        [share] = _pooling.shares(self.form, [self.tally(rows)], [weight])
        return ModuleOperator(self, rows, share)


class ModuleOperator:
    """G = factor·∇(the pool's loss, as these rows estimate it) + weight·(the penalties' gradient).

    The gradient is negated for the maximising player's parameters. `factor` and `weight` differ
    only where rows count unequally. G and the objective have dropout off, and minibatches have it
    on. Every method depends on its arguments alone.
    """

    def __init__(self, problem: Problem, rows: Rows, share: _pooling.Share) -> None:
        self._shared = problem  # The engine `ray` sends this to each worker once.
        self._pool, self._factor, self.weight = share
        self._resolvent = InexactResolvent(problem.local_steps, problem.model.seed)
        self._rows, self.rows, self.dtype = rows, len(rows), problem.model.network.x0.dtype
        self.symmetric = not any(problem.model.network.maximising)
        self.monotone = problem.monotone or None

    # Strategies look for these three, and ask for them only where they mean something.
    @property
    def objective(self) -> Callable[[Array], float] | None:
        return self._objective if self.symmetric else None

    @property
    def buffers(self) -> Callable[[Array], dict[str, Array]] | None:
        return self._buffers if self._shared.model.network.statistics else None

    @property
    def jacobian(self) -> Callable[[Array], Array] | None:
        return self._jacobian if self._shared.jacobian else None

    @property
    def _optimizer(self) -> Optimizer | None:
        return self._shared.optimizer

    @property
    def _loader_batch_size(self) -> int | None:
        return self._rows.batch_size

    def __call__(self, x: Array) -> Array:
        with self._at(x, Mode.EXACT, self._shared.model.seed) as work:
            return self._value(work, self._chunks(), self.rows)

    def batch(self, x: Array, indexes: Indexes) -> Array:
        """An estimate of G(x) from these rows. They also fix which units drop out."""
        indexes = np.array(indexes, dtype=np.int64)
        seed = zlib.crc32(indexes.tobytes(), self._shared.model.seed)
        with self._at(x, Mode.TRAINING, seed) as work:
            return self._value(work, [indexes], len(indexes))

    def resolvent(self, v: Array, step: float) -> Array:
        """Roughly the x with x + step·G(x) = v, by local steps."""
        return self.resolvent_from(v, step, v)

    def resolvent_from(self, v: Array, step: float, start: Array) -> Array:
        """The resolvent, with the local steps starting from `start`."""
        return self._resolvent.solve(self, v, step, start, self._shared.model.network.x0)

    def _sibling(self, data: Any, weight: float) -> "ModuleOperator":
        """Another client's operator, which shares this one's copy of the module."""
        return self._shared.operator(data, weight)

    def _step_scale(self, batches_per_epoch: float) -> float:
        """The gradient that PyTorch gives for a minibatch, as a multiple of batch(x) / weight.

        That is 1, except for a loss that is a sum, which `batch` scales up to all rows.
        """
        return 1 / (batches_per_epoch * self._pool.clients) if self._shared.form.is_sum else 1.0

    def _descend(
        self,
        x: Array,
        batches: Sequence[Indexes],
        rate: float,
        keep: float,
        drift: Array | None,
        seed: int,
        move: bool = False,
    ) -> Array:
        """A whole local run, x ← keep·x + drift − rate·batch(x, indexes), in place.

        Gives the last point, or with `move` how far that is from the first.
        """
        with self._at(x, Mode.TRAINING, seed) as work:
            keeps = [keep - rate * self.weight * strength for strength in self._shared.penalty]
            shrinking = [pair for pair in zip(work.views, keeps, strict=True) if pair[1] != 1]
            offset = None if drift is None else work.vector(drift)
            for indexes, batch in zip(batches, self._rows.batches(batches), strict=True):
                loss = partial(self._shared.model.loss, work, batch)
                gradients = work.gradients(self._pool.estimate(loss, len(indexes)))
                for view, factor in shrinking:
                    view.mul_(factor)
                if offset is not None:
                    work.flat.add_(offset)
                work.add(work.views, gradients, -rate * self._factor)
                work.refresh()
                del gradients  # The next ones can then have their memory.
            return work.point(x if move else None)

    def _optimised_move(
        self,
        x: Array,
        batches: Sequence[Indexes],
        lr: float,
        seed: int,
        mu: float,
        shift: Array | None,
        round: int,
        batches_per_epoch: float,
    ) -> tuple[Array, Array | None]:
        """A round of FedAvg, FedProx or SCAFFOLD, as `_optimise` takes it, but giving y − x."""
        assert self._optimizer is not None
        # All clients take the same scale, or it would change what each counts for.
        scale = self._step_scale(batches_per_epoch)
        lr = lr / scale if self._optimizer.lr is None else lr
        terms = Terms(scale, mu, x, shift)
        return self._optimise(x, batches, lr, seed, terms, round, origin=x)

    def _optimise(
        self,
        x: Array,
        batches: Sequence[Indexes],
        lr: float,
        seed: int,
        terms: Terms,
        round: int = 1,
        origin: Array | None = None,
    ) -> tuple[Array, Array | None]:
        """A whole local run of the optimiser, on batch(y) / weight with these further terms.

        Gives the last y less any `origin`, and with a shift the mean of batch(y) / weight too.
        """
        assert self._optimizer is not None
        with self._at(x, Mode.TRAINING, seed) as work:
            run = OptimizerRun(self._optimizer, work, self._shared.l2, lr, round, terms)
            for indexes in batches:
                run.step(partial(self._loss, work, indexes), self._factor / self.weight)
            return work.point(origin), run.mean_gradient()

    def _objective(self, x: Array) -> float:
        with self._shared.model.reading(x, Mode.EXACT) as work:
            total = sum(len(part) * self._loss(work, part).item() for part in self._chunks())
            penalty = work.penalty(self._shared.penalty)
        return self._factor * total / self.rows + self.weight * penalty

    def _jacobian(self, x: Array) -> Array:
        with self._at(x, Mode.EXACT, self._shared.model.seed) as work:
            sizes = [view.numel() for view in work.views]
            total = np.diag(self.weight * np.repeat(self._shared.penalty, sizes))
            for part in self._chunks():
                block = _jacobian.jacobian(work, self._loss(work, part)).cpu().numpy()
                total += self._factor * len(part) / self.rows * block
        return ((total + total.T) / 2 if self.symmetric else total).astype(self.dtype)

    def _buffers(self, x: Array) -> dict[str, Array]:
        """The module's statistics after one pass over this client's rows at x."""
        model = self._shared.model
        with model.reading(x, Mode.STATISTICS) as work:
            for part in self._chunks():
                model.loss(work, self._rows.take(part))
            own = {name: work.module.get_buffer(name).detach() for name in model.network.statistics}
            return {name: value.to("cpu", work.flat.dtype).numpy() for name, value in own.items()}

    def _at(self, x: Array, mode: Mode, seed: int) -> AbstractContextManager[WorkingCopy]:
        return self._shared.model.network.at(x, mode, seed)

    def _chunks(self) -> Iterator[Indexes]:
        return self._rows.chunks(self._shared.chunk_size)

    def _loss(self, work: WorkingCopy, indexes: Indexes) -> Tensor:
        loss = partial(self._shared.model.loss, work, self._rows.take(indexes))
        return self._pool.estimate(loss, len(indexes))

    def _value(self, work: WorkingCopy, parts: Iterable[Indexes], rows: int) -> Array:
        total = torch.zeros_like(work.flat)
        views = work.split(total)
        work.add_penalty(views, self._shared.penalty, self.weight)
        for part in parts:
            work.add(views, work.gradients(self._loss(work, part)), self._factor * len(part) / rows)
        return total.cpu().numpy()
