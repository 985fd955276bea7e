"""From a module, a loss and the clients' data to one operator per client."""

import copy
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, TypedDict, Unpack

import numpy as np
import torch
from torch import Tensor, nn

from fedroot import _checks
from fedroot._errors import InputError
from fedroot._types import Operator
from fedroot.pytorch import _jacobian, _parameters, _pooling, _trial
from fedroot.pytorch._calls import Supervised, Value
from fedroot.pytorch._data import Collate, OnDemand, Placement, Rows, as_rows, each_client
from fedroot.pytorch._layers import Mode
from fedroot.pytorch._operator import ModuleOperator, Problem
from fedroot.pytorch._optimizer import Factory, Optimizer
from fedroot.pytorch._resolvent import LocalSteps
from fedroot.pytorch._schedule import Scheduler

# The loss is examined on rows of up to so many clients.
_SAMPLED_CLIENTS = 4


class Options(TypedDict, total=False):
    """The keyword arguments of `loss_operators` and `game_operators`."""

    l2: float
    weights: Sequence[float] | None
    collate_fn: Collate | None
    optimizer: Factory | None
    scheduler: Scheduler | None
    max_grad_norm: float | None
    jacobian: bool | None
    device: str | torch.device | None
    seed: int
    chunk_size: int | None
    resolvent_epochs: int
    resolvent_batch_size: int
    resolvent_lr: float | None


def loss_operators(
    module: nn.Module,
    loss: Callable[[Any, Any], Tensor] | None,
    datasets: Iterable[Any],
    *,
    inputs: str | Sequence[str] | None = None,
    target: str | None = None,
    **options: Unpack[Options],
) -> list[Operator]:
    """One operator per client. Their mean is ∇(loss(module(X), y) + (l2/2)‖W‖²) on all rows.

    With `loss=None`, the module gets the target too and returns the loss, alone or as `.loss`.
    A client's data is a tuple or dict of arrays, a Dataset or a DataLoader. In a tuple, the last
    field is the target and the others go to the module.

    `datasets` may be `Clients(n, load)`, where `load(i)` gives client i's data. The operators are
    then `Clients` too, made where they run. Unless `weights` are given, each client's data is
    loaded here once, and let go, to count its share of the loss.

    inputs, target: for rows that are dicts, the names of the fields, where they are not evident.
    l2: the penalty on W, the parameters with two dimensions or more. Default 0.
    weights: if given, client i's operator is that of weights[i] times its own rows' loss.
    collate_fn: makes a batch from a list of rows, as for a DataLoader.
    optimizer: makes a torch.optim optimiser for the local steps from a list of parameters. Each
        local run gets a fresh one.
    scheduler: makes a torch.optim.lr_scheduler from that optimiser. It steps once a round.
    max_grad_norm: clips the gradient of each local step.
    jacobian: whether to offer one. By default, if the module is small and its loss looks convex.
    device: where to compute. By default, where the module is.
    seed: fixes the resolvent's minibatches. Default 0.
    chunk_size: the most rows in one pass when G is evaluated on all of them. By default 1024, or
        fewer if they would take over 512 MB.
    resolvent_epochs, resolvent_batch_size, resolvent_lr: the local steps of the inexact resolvent.
        The defaults are 5, 32, and a step that is estimated and shortened if it does harm.

    >>> from fedroot.pytorch import flatten
    >>> module = nn.Linear(3, 2)
    >>> data = torch.randn(10, 3), torch.randint(2, (10,))
    >>> [G] = loss_operators(module, nn.CrossEntropyLoss(), [data])
    >>> G(flatten(module)).dtype
    dtype('float32')
    """
    if loss is not None and not callable(loss):
        raise InputError(f"loss must be a callable (output, target) or None, not {loss!r}.")
    if isinstance(loss, type):
        raise InputError(f"loss is a class. Pass an instance: {loss.__name__}().")
    if getattr(loss, "reduction", "mean") == "none":
        raise InputError("loss must give one number for a batch. Set reduction='mean'.")
    if isinstance(loss, nn.Module):  # It may hold tensors, such as class weights.
        device = _device(module, options.get("device"))
        loss = copy.deepcopy(loss).to(device, _parameters.precision(module)).requires_grad_(False)
    maximising = [False] * len(_parameters.trainable(module))
    names = None if inputs is None else (inputs,) if isinstance(inputs, str) else tuple(inputs)
    return _operators(module, Supervised(loss, names, target), datasets, maximising, **options)


def game_operators(
    module: nn.Module,
    value: Callable[..., Tensor],
    datasets: Iterable[Any],
    *,
    minimise: str | Iterable[str],
    maximise: str | Iterable[str],
    **options: Unpack[Options],
) -> list[Operator]:
    """One operator per client for  min_u max_v L:  G_i = weight_i · (∇_u L_i, −∇_v L_i).

    `value(module, *batch)` gives L, the mean over a batch. `minimise` and `maximise` name the
    parameters or submodules that make up u and v. The rest is as in `loss_operators`.

    >>> from fedroot.pytorch import flatten
    >>> module = nn.ParameterDict({"u": torch.tensor([2.0]), "v": torch.tensor([3.0])})
    >>> value = lambda module, a: (a * module["u"] * module["v"]).mean()
    >>> [G] = game_operators(module, value, [torch.ones(4)], minimise="u", maximise="v")
    >>> G(flatten(module))
    array([ 3., -2.], dtype=float32)
    """
    if not callable(value):
        raise InputError(f"value must be a callable (module, *batch), not {value!r}.")
    maximising = _parameters.maximising(module, minimise, maximise)
    return _operators(module, Value(value), datasets, maximising, **options)


def _operators(
    module: nn.Module,
    call: Supervised | Value,
    datasets: Iterable[Any],
    maximising: list[bool],
    *,
    weights: Sequence[float] | None = None,
    collate_fn: Collate | None = None,
    device: str | torch.device | None = None,
    **options: Any,
) -> Any:
    if unknown := options.keys() - Options.__annotations__.keys():
        known = ", ".join(Options.__annotations__)
        raise InputError(f"There is no option {min(unknown)!r}. There are: {known}.")
    if collate_fn is not None and not callable(collate_fn):
        raise InputError(f"collate_fn must be a callable (rows), not {collate_fn!r}.")
    place = Placement(_parameters.precision(module), _device(module, device))
    lazy = datasets if isinstance(datasets, OnDemand) else None
    held = [] if lazy else each_client(datasets)
    clients, shards = len(lazy or held), dict[int, Rows]()

    def rows_of(client: int) -> Rows:
        if client in shards:
            return shards[client]
        data = lazy._loaded(client) if lazy else held[client]
        with _blaming(client):
            return as_rows(data, place, collate_fn)

    if weights is not None:
        if len(weights) != clients:
            raise InputError(f"weights has {len(weights)} entries for {clients} clients.")
        weights = [_checks.number("Each weight", weight, above=0) for weight in weights]
    some = np.unique(np.linspace(0, clients - 1, _SAMPLED_CLIENTS).astype(int)).tolist()
    shards |= {client: rows_of(client) for client in (some if lazy else range(clients))}
    samples = [shards[client] for client in some]
    problem = _problem(module, call, maximising, place.device, collate_fn, samples, **options)
    if lazy and weights is not None:  # No client's share then depends on another's rows.
        return lazy._wrapped(lambda client, data: problem.operator(data, weights[client]))
    tallies = []
    for client in range(clients):
        rows = rows_of(client)
        with _blaming(client):
            tallies.append(problem.tally(rows))
    shares = _pooling.shares(problem.form, tallies, weights)
    if lazy:
        sizes = [tally.rows for tally in tallies]
        return lazy._wrapped(partial(_loaded_again, problem, shares, sizes))
    return [ModuleOperator(problem, shards[client], share) for client, share in enumerate(shares)]


def _loaded_again(
    problem: Problem, shares: Sequence[_pooling.Share], sizes: Sequence[int], client: int, data: Any
) -> ModuleOperator:
    if len(rows := problem.rows(data)) != sizes[client]:
        raise InputError(
            f"it has {len(rows)} rows, and had {sizes[client]} when they were counted. "
            "load must give the same data every time."
        )
    return ModuleOperator(problem, rows, shares[client])


@contextmanager
def _blaming(client: int) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"Client {client}: {str(error).rstrip('.')}.") from None
    except Exception as error:
        raise InputError(
            f"Client {client}: a pass over its rows raised {type(error).__name__}: {error}"
        ) from error


def _problem(
    module: nn.Module,
    call: Supervised | Value,
    maximising: list[bool],
    device: torch.device,
    collate_fn: Collate | None,
    samples: list[Rows],
    *,
    l2: float = 0.0,
    optimizer: Factory | None = None,
    scheduler: Scheduler | None = None,
    max_grad_norm: float | None = None,
    jacobian: bool | None = None,
    seed: int = 0,
    chunk_size: int | None = None,
    resolvent_epochs: int = 5,
    resolvent_batch_size: int = 32,
    resolvent_lr: float | None = None,
) -> Problem:
    """Check the options, and try the module and the loss on some clients' rows."""
    l2 = _checks.number("l2", l2, least=0)
    max_grad_norm = _checks.optional("max_grad_norm", max_grad_norm, above=0)
    seed = _checks.whole("seed", seed, least=0) % 2**32
    if chunk_size is not None:
        chunk_size = _checks.whole("chunk_size", chunk_size, least=1)
    if jacobian not in (None, True, False):
        raise InputError(f"jacobian must be True, False or None, not {jacobian!r}.")
    steps = LocalSteps(
        _checks.whole("resolvent_epochs", resolvent_epochs, least=1),
        _checks.whole("resolvent_batch_size", resolvent_batch_size, least=1),
        _checks.optional("resolvent_lr", resolvent_lr, above=0),
    )
    model, tried = _trial.working_model(module, call, maximising, device, seed, samples[0])
    network, form = model.network, _pooling.find_form(model, samples)
    strengths = [l2 * (parameter.ndim > 1) for parameter in _parameters.trainable(module)]
    penalty, made = strengths, None
    if (optimizer, scheduler, max_grad_norm) != (None, None, None):
        with network.at(network.x0, Mode.EXACT, seed) as work:
            made = Optimizer(
                optimizer,
                scheduler,
                max_grad_norm,
                work.views,
                game=any(maximising),
                summed=form.is_sum,
            )
        penalty = [own + decay for own, decay in zip(strengths, made.decay, strict=True)]
    # Someone who names an optimiser wants local steps, which FedNewton does not take.
    wanted = jacobian or (jacobian is None and made is None and form.additive)
    monotone = bool(wanted) and _jacobian.looks_monotone(model, samples)
    chunk_size = chunk_size or _trial.chunk_size(model, samples[0], tried)
    return Problem(
        model,
        form,
        collate_fn,
        strengths,
        penalty,
        chunk_size,
        steps,
        made,
        bool(jacobian) or monotone,
        monotone,
    )


def _device(module: nn.Module, device: str | torch.device | None) -> torch.device:
    if device is None:
        device = _parameters.trainable(module)[0].device
    try:
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).splitlines()[0].split(". ")[0][:120]
        raise InputError(f"The device {device!r} cannot be used ({reason}). Try 'cpu'.") from None
    return torch.device(device)
