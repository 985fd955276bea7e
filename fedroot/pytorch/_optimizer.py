"""The user's torch.optim optimiser, and what the strategies must know about it."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn, optim

from fedroot._errors import InputError
from fedroot._types import Array
from fedroot.pytorch._network import WorkingCopy
from fedroot.pytorch._schedule import Schedule, Scheduler

Factory = Callable[[list[nn.Parameter]], optim.Optimizer]
# These add their weight decay to the gradient, unless told otherwise. So it is a term of the loss.
_COUPLED = (
    *(optim.SGD, optim.Adam, optim.Adamax, optim.NAdam, optim.RAdam),
    *(optim.RMSprop, optim.Adagrad, optim.Adadelta, optim.ASGD),
)
_DECAY_OF_A_SUM = (
    "The loss is a sum, so the weight decay is weighed against the sum over all rows. In plain "
    "PyTorch it meets one minibatch's sum, and is stronger. A loss that is a mean has no such gap."
)


class Optimizer:
    """Makes a fresh optimiser for each local run. Without a factory, that is plain SGD.

    lr: the factory's own learning rate, that of its first group.
    decay: each parameter's weight decay, where that is the gradient of a penalty.
    decoupled: whether some weight decay is not, as AdamW's.
    plain: whether each step is just the learning rate times the operator's value.
    """

    def __init__(
        self,
        factory: Factory | None,
        scheduler: Scheduler | None,
        max_norm: float | None,
        views: Sequence[Tensor],
        *,
        game: bool,
        summed: bool,
    ) -> None:
        if isinstance(factory, optim.Optimizer) or not (factory is None or callable(factory)):
            raise InputError(
                "optimizer must make an optimiser from a list of parameters, as in "
                "lambda parameters: torch.optim.SGD(parameters, lr=0.1, momentum=0.9)."
            )
        if scheduler is not None and factory is None:
            raise InputError("scheduler needs an optimizer, whose learning rate it changes.")
        self._factory, self._max_norm = factory or optim.SGD, max_norm
        parameters = [nn.Parameter(view) for view in views]
        made = self._checked(parameters)
        groups = made.param_groups
        self.name = type(made).__name__
        if game and isinstance(made, optim.LBFGS):
            raise InputError("LBFGS minimises, and cannot find a game's saddle point.")
        self._first_lr = float(groups[0]["lr"])
        self.lr = None if factory is None else self._first_lr
        self.scheduled = scheduler is not None
        self._schedule = None if scheduler is None else Schedule(scheduler, made)
        coupled = isinstance(made, _COUPLED) and not isinstance(made, optim.AdamW)
        self._coupled = [coupled and not group.get("decoupled_weight_decay") for group in groups]
        decay, self.decoupled = dict[int, float](), False
        for group, is_coupled in zip(groups, self._coupled, strict=True):
            strength = float(group.get("weight_decay", 0))
            decay |= {id(parameter): strength * is_coupled for parameter in group["params"]}
            self.decoupled |= bool(strength) and not is_coupled
        self.decay = [decay[id(parameter)] for parameter in parameters]
        if summed and any(self.decay):
            warnings.warn(_DECAY_OF_A_SUM, stacklevel=5)
        self.is_sgd = isinstance(made, optim.SGD)
        keys = ("momentum", "dampening", "nesterov", "lr")
        settings = [tuple(float(g[key]) if self.is_sgd else 0.0 for key in keys) for g in groups]
        self._momentum = settings[0][:3]
        changed = self.scheduled or summed or max_norm is not None or self._momentum[0]
        self.plain = self.is_sgd and not changed and len(set(settings)) == 1

    def _checked(self, parameters: list[nn.Parameter]) -> optim.Optimizer:
        try:
            made = self._factory(list(parameters))
        except Exception as error:
            raise InputError(
                f"optimizer(parameters) raised {type(error).__name__}: {error}"
            ) from error
        if not isinstance(made, optim.Optimizer):
            raise InputError(f"optimizer gave a {type(made).__name__}, not a torch.optim one.")
        held = {id(parameter) for group in made.param_groups for parameter in group["params"]}
        if held != set(map(id, parameters)):
            raise InputError(
                "optimizer must use all the parameters that it is passed, and no others. They are "
                "those of a client's copy of the module. Freeze any that are not to be trained."
            )
        if any(group.get("maximize") for group in made.param_groups):
            raise InputError("optimizer has maximize=True. Negate the loss instead.")
        if not made.param_groups[0].get("lr"):
            raise InputError("optimizer needs a learning rate above 0 in its first group.")
        return made

    def gain(self, steps: float) -> float:
        """How many plain steps each of so many is worth. SGD's momentum makes it more than one."""
        momentum, dampening, nesterov = self._momentum
        if not 0 < momentum < 1:
            return 1.0
        # For a constant gradient, the velocity goes geometrically from 1 to its limit.
        limit = (1 - dampening) / (1 - momentum)
        velocity = limit + (1 - limit) * (1 - momentum**steps) / ((1 - momentum) * steps)
        return 1 + momentum * velocity if nesterov else velocity

    def start(
        self, views: Sequence[Tensor], lr: float, round: int, scale: float
    ) -> tuple[optim.Optimizer, list[nn.Parameter]]:
        """This round's optimiser, for gradients that will be `scale` times the loss's."""
        parameters = [nn.Parameter(view) for view in views]
        made: Any = self._factory(list(parameters))
        if self._schedule is not None:
            self._schedule.apply(made, round)
        for group, coupled in zip(made.param_groups, self._coupled, strict=True):
            group["lr"] = lr * (float(group["lr"]) / self._first_lr)
            if coupled:
                group["weight_decay"] *= scale
        return made, parameters

    def clip(self, gradient: Tensor) -> None:
        """As `torch.nn.utils.clip_grad_norm_` does."""
        if self._max_norm is not None:
            norm = torch.linalg.vector_norm(gradient)
            gradient.mul_((self._max_norm / (norm + 1e-6)).clamp(max=1.0))


class Terms(NamedTuple):
    """What turns a client's loss into scale·(loss + shift·y + (μ/2)‖y − centre‖²)."""

    scale: float
    mu: float
    centre: Array
    shift: Array | None = None


class OptimizerRun:
    """Steps of a fresh optimiser on a client's loss, with its l2 and the strategy's terms.

    The gradient is clipped with the shift and the proximal term in it. So a point where they
    cancel the loss's gradient is still a fixed point.
    """

    def __init__(
        self,
        optimizer: Optimizer,
        work: WorkingCopy,
        l2: Sequence[float],
        lr: float,
        round: int,
        terms: Terms,
    ) -> None:
        self._optimizer, self._work, self._l2 = optimizer, work, l2
        self._scale, self._mu, centre, shift = terms
        self._made, self._parameters = optimizer.start(work.views, lr, round, terms.scale)
        self._centre = work.vector(centre) if terms.mu else None
        self._shift = None if shift is None else work.vector(shift)
        self._gradient = torch.empty_like(work.flat)
        self._views = work.split(self._gradient)
        self._total = None if shift is None else torch.zeros_like(work.flat)
        self._evaluations = 0

    def step(self, loss: Callable[[], Tensor], factor: float) -> None:
        """One step for `factor` times a minibatch's loss. LBFGS evaluates it several times."""
        self._made.step(partial(self._evaluate, loss, factor))

    def mean_gradient(self) -> Array | None:
        """That of the loss and its penalties. It is kept only where there is a shift."""
        return None if self._total is None else (self._total / self._evaluations).cpu().numpy()

    def _evaluate(self, loss: Callable[[], Tensor], factor: float) -> float:
        work, gradient = self._work, self._gradient
        work.refresh()
        with torch.enable_grad():
            value = loss()
            parts = work.gradients(value)
        gradient.zero_()
        work.add(self._views, parts, factor)
        work.add_penalty(self._views, self._l2, 1.0)
        self._evaluations += 1
        if self._total is not None and self._shift is not None:
            self._total.add_(gradient)
            work.add_penalty(work.split(self._total), self._optimizer.decay, 1.0)
            gradient.add_(self._shift)
        if self._centre is not None:
            gradient.add_(work.flat - self._centre, alpha=self._mu)
        if self._scale != 1:
            gradient.mul_(self._scale)
        self._optimizer.clip(gradient)
        plain = self._shift is None and self._centre is None
        sparse = isinstance(self._made, optim.SparseAdam)
        for parameter, view, part, l2 in zip(
            self._parameters, self._views, parts, self._l2, strict=True
        ):
            unused = part is None and plain and not l2  # An optimiser leaves these alone.
            parameter.grad = None if unused else view.to_sparse(1) if sparse else view
        return self._value(factor * value.item()) if isinstance(self._made, optim.LBFGS) else 0.0

    def _value(self, loss: float) -> float:
        flat = self._work.flat
        loss += self._work.penalty(self._l2)
        if self._shift is not None:
            loss += self._shift.dot(flat).item()
        if self._centre is not None:
            loss += self._mu / 2 * (flat - self._centre).square().sum().item()
        return self._scale * loss
