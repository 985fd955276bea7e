"""The Jacobian of a small module's operator, and whether Newton's method can be trusted with it."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from fedroot._types import Array
from fedroot.pytorch import _pooling
from fedroot.pytorch._data import Rows
from fedroot.pytorch._layers import Mode
from fedroot.pytorch._model import Model
from fedroot.pytorch._network import WorkingCopy

_MOST_UNKNOWNS = 2_000
# So many rows of the Jacobian are taken in one batched backward pass.
_BLOCK = 64
# How far from x0, entry by entry, the loss is tested. The origin is tested too.
_DISTANCES = (0.3, 1.0, 0.0, 1.0, 3.0)
# So many points are tested on the way from each of those to the next.
_STOPS = 25


def jacobian(work: WorkingCopy, value: Tensor) -> Tensor:
    """The Hessian of the value, with the maximising player's rows negated."""
    gradients = work.gradients(value, create_graph=True)
    G = torch.cat(
        [
            (torch.zeros_like(view) if part is None else sign * part.to_dense()).reshape(-1)
            for view, part, sign in zip(work.views, gradients, work.signs, strict=True)
        ]
    )
    if not G.requires_grad:
        return G.new_zeros(len(G), len(G))

    def row(unit: Tensor) -> Tensor:
        parts = torch.autograd.grad(G, work.parameters, unit, retain_graph=True, allow_unused=True)
        pairs = zip(work.views, parts, strict=True)
        return torch.cat([(v * 0 if part is None else part).reshape(-1) for v, part in pairs])

    units = torch.eye(len(G), dtype=G.dtype, device=G.device)
    return torch.func.vmap(row, chunk_size=_BLOCK)(units)


def looks_monotone(model: Model, clients: Sequence[Rows]) -> bool:
    """Whether the loss of a few rows is smooth and convex, or convex-concave, at several points.

    This is evidence and no proof. But a network with a hidden layer fails it almost anywhere, since
    a few rows cannot hide its saddles. Dropout fails it too: Newton's method would leave it out.
    A large module is not examined.
    """
    network, random = model.network, np.random.default_rng(0)
    x0, curved = network.x0, False
    if x0.size > _MOST_UNKNOWNS:
        return False
    points = [x0 + distance * random.standard_normal(x0.size) for distance in _DISTANCES]
    try:
        sample, values = _pooling.sample(model, clients, random), []
        indexes = np.arange(len(sample))
        for mode in Mode.TRAINING, Mode.ROW_BY_ROW:
            with model.reading(points[0], mode) as work:
                values.append(model.loss(work, sample.take(indexes)).item())
        if not np.isclose(values[0], values[1], rtol=1e-6, atol=0):
            return False
        for x in (*points, 0 * x0):
            with network.at(x, Mode.EXACT, model.seed) as work:
                J = jacobian(work, model.loss(work, sample.take(indexes))).cpu().double()
            rounding = 100 * float(np.finfo(x0.dtype).eps) * J.norm().item()
            if rounding == 0:
                continue
            shifted = (J + J.T) / 2 + rounding * torch.eye(len(J))
            if not J.isfinite().all() or torch.linalg.cholesky_ex(shifted).info:
                return False
            curved = True
        return curved and all(_rises(model, sample, *ends) for ends in pairwise((x0, *points)))
    except Exception:  # Not every operation has a second derivative, or is defined everywhere.
        return False


def _rises(model: Model, sample: Rows, start: Array, end: Array) -> bool:
    """Whether G's component along a segment never falls. It may at a kink, unseen by Jacobians."""
    slopes = []
    for x in np.linspace(start, end, _STOPS):
        with model.network.at(x, Mode.EXACT, model.seed) as work:
            G = torch.zeros_like(work.flat)
            value = model.loss(work, sample.take(np.arange(len(sample))))
            work.add(work.split(G), work.gradients(value), 1.0)
        slopes.append(G.cpu().numpy() * (end - start))
    rounding = 100 * np.finfo(model.network.x0.dtype).eps * np.abs(slopes).sum(axis=1).max()
    return bool(np.diff(np.sum(slopes, axis=1)).min() >= -rounding)
