"""The user's torch.optim optimiser, and what the strategies must know about it."""

import inspect
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn, optim

from fedroot._errors import InputError
from fedroot._types import Array
from fedroot.pytorch._network import WorkingCopy

Factory = Callable[[list[nn.Parameter]], optim.Optimizer]
# These add their weight decay to the gradient, unless told otherwise. So it is a term of the loss.
_COUPLED = (
    *(optim.SGD, optim.Adam, optim.Adamax, optim.NAdam, optim.RAdam),
    *(optim.RMSprop, optim.Adagrad, optim.Adadelta, optim.ASGD),
)


class Optimizer:
    """Makes a fresh optimiser for each local run. Without a factory, that is plain SGD.

    lr: the factory's own learning rate, that of its first group.
    decay: each parameter's weight decay, where that is the gradient of a penalty.
    decoupled: whether some weight decay is not, as AdamW's.
    linear: whether a run's move is one multiple of a constant gradient, whatever its size.
    """

    def __init__(
        self, factory: Factory | None, max_norm: float | None, views: Sequence[Tensor], game: bool
    ) -> None:
        if isinstance(factory, optim.Optimizer) or not (factory is None or callable(factory)):
            raise InputError(
                "optimizer must make an optimiser from a list of parameters, as in "
                "lambda parameters: torch.optim.SGD(parameters, lr=0.1, momentum=0.9)."
            )
        self._factory, self._max_norm = factory or optim.SGD, max_norm
        parameters = [nn.Parameter(view) for view in views]
        made = self._checked(parameters)
        groups = made.param_groups
        self.name = type(made).__name__
        if game and isinstance(made, optim.LBFGS):
            raise InputError("LBFGS minimises, and cannot find a game's saddle point.")
        self._first_lr = float(groups[0]["lr"])
        self.lr = None if factory is None else self._first_lr
        usual = inspect.signature(type(made)).parameters.get("lr")
        self._chosen = self.lr is not None and usual is not None and usual.default != self.lr
        coupled = isinstance(made, _COUPLED) and not isinstance(made, optim.AdamW)
        self._coupled = [coupled and not group.get("decoupled_weight_decay") for group in groups]
        decay, self.decoupled = {}, False
        for group, is_coupled in zip(groups, self._coupled, strict=True):
            strength = float(group.get("weight_decay", 0))
            decay |= {id(parameter): strength * is_coupled for parameter in group["params"]}
            self.decoupled |= bool(strength) and not is_coupled
        self.decay = [decay[id(parameter)] for parameter in parameters]
        self.is_sgd = isinstance(made, optim.SGD)
        keys = ("momentum", "dampening", "nesterov", "lr")
        settings = [tuple(float(g[key]) if self.is_sgd else 0.0 for key in keys) for g in groups]
        self._momentum = settings[0][:3]
        self.linear = self.is_sgd and max_norm is None and len(set(settings)) == 1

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

    def reach(self, steps: int) -> float:
        """How many plain steps a run is worth: with momentum, more than it takes."""
        momentum, dampening, nesterov = self._momentum
        total, velocity = 0.0, 1.0
        for _ in range(steps if momentum else 0):
            total += 1 + momentum * velocity if nesterov else velocity
            velocity = momentum * velocity + 1 - dampening
        return total or steps

    def warn_if_overruled(self) -> None:
        if self._chosen:
            message = f"The strategy's lr takes the place of the optimiser's own, {self.lr:g}."
            warnings.warn(f"{message} Give only one of them.", stacklevel=1)

    def start(
        self, views: Sequence[Tensor], lr: float, scale: float
    ) -> tuple[optim.Optimizer, list[nn.Parameter]]:
        """An optimiser of these tensors, whose gradients will be `scale` times the loss's."""
        parameters = [nn.Parameter(view) for view in views]
        made: Any = self._factory(list(parameters))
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


class OptimizerRun:
    """Steps of a fresh optimiser on scale·(loss + l2 + shift·y + (μ/2)‖y − centre‖²).

    The gradient is clipped with the shift and the proximal term in it. So a point where they
    cancel the loss's gradient is still a fixed point.
    """

    def __init__(
        self,
        optimizer: Optimizer,
        work: WorkingCopy,
        l2: Sequence[float],
        lr: float,
        scale: float,
        mu: float,
        centre: Array,
        shift: Array | None,
    ) -> None:
        self._optimizer, self._work, self._l2, self._scale, self._mu = (
            optimizer,
            work,
            l2,
            scale,
            mu,
        )
        self._made, self._parameters = optimizer.start(work.views, lr, scale)
        self._centre = work.vector(centre) if mu else None
        self._shift = None if shift is None else work.vector(shift)
        self._gradient = torch.empty_like(work.flat)
        self._views = work.split(self._gradient)
        self._total = None if shift is None else torch.zeros_like(work.flat)
        self._evaluations = 0

    def step(self, loss: Callable[[], Tensor], factor: float) -> None:
        """One step for `factor` times a minibatch's loss. LBFGS evaluates it several times."""
        self._made.step(partial(self._evaluate, loss, factor))

    def mean_gradient(self) -> Array | None:
        """That of the loss and l2 alone. It is kept only where there is a shift."""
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
