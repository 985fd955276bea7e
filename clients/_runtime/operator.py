"""A user's operator as the algorithms see it: on flat vectors, with every result checked."""

import copy
import sys
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from fedroot._errors import NotFiniteError, OperatorError
from fedroot._linearised import jacobian_by_differences
from fedroot._types import Array, Indexes, Operator, Payload
from fedroot._wire import all_finite
from fedroot.problems import Columns, columns_of, resolve

# For an operator that has only a resolvent J, (x − J(x, t))/t at this t stands in for a value.
_SHORT_STEP = 1e-6
_DOMAIN_HINT = (
    " at a point with entries of 0 or less. If it is undefined there, clip its argument, "
    "as in np.maximum(x, 1e-12): clients also visit points outside T's constraint"
)

# In a client's state once its resolvent has failed outside T's box. Until then the box is not used,
# since with it x only approaches a bound, and without it x lands there exactly.
_NEEDS_BOX = "needs_box"


class CheckedOperator:
    """G_i as a client half gets it. Call it as `G(x)`; all its vectors are flat.

    It has a `resolvent` and a `jacobian` even if the operator has none.
    `rows`, `batch` and `weight` serve
    minibatch methods, and `has(name)` tells whether the operator itself has a method.
    """

    def __init__(
        self,
        operator: Operator,
        shape: tuple[int, ...] | None = None,
        memory: Payload | None = None,
    ) -> None:
        self.operator: Any = operator
        self._shape = shape  # That the user's operator takes, if it is not flat.
        self._memory = memory  # Where a built-in resolvent leaves hints for its next call.
        self._box: Array | None = None
        self._known: tuple[Array, Array] | None = None
        self.dtype = _precision(operator)

    @property
    def rows(self) -> int:
        """The rows that `batch` can draw from, or 0 without minibatches."""
        return int(getattr(self.operator, "rows", 0)) if self.has("batch") else 0

    @property
    def weight(self) -> float:
        """This client's share of all rows, times the number of clients."""
        weight = getattr(self.operator, "weight", 1.0)
        return float(weight) if isinstance(weight, (int, float, np.number)) and weight > 0 else 1.0

    @property
    def _optimiser(self) -> Any:
        """What takes a network's local steps, or None if they are plain ones."""
        return self.operator._optimizer if self.has("_optimised_move") else None

    def has(self, method: str) -> bool:
        return callable(getattr(self.operator, method, None))

    def traits(self) -> Payload:
        """What the server needs to know to accept or choose a strategy."""
        monotone, columns = getattr(self.operator, "monotone", None), self._columns()
        outputs = columns.outputs if columns else 0
        return {
            "resolvent": self.has("resolvent"),
            "jacobian": self.has("jacobian"),
            "objective": self.has("objective"),
            # A torch.nn.Module has a method of that name, which means something else.
            "buffers": self.has("buffers") and not self.has("named_buffers"),
            "symmetric": bool(getattr(self.operator, "symmetric", False)),
            "set_valued": not callable(self.operator)
            or bool(getattr(self.operator, "set_valued", False)),
            "kinks": bool(getattr(self.operator, "_roundable", False)),
            "monotone": bool(monotone),
            "nonmonotone": monotone is not None and not monotone,
            "rows": self.rows,
            "dtypes": {
                "float32": int(self.dtype.char == "f"),
                "float64": int(self.dtype.char == "d"),
            },
            "optimisers": None if self._optimiser is None else 1,
            "outputs": outputs,
            "squared_outputs": outputs**2,
            "bias": bool(columns and columns.bias),
        }

    def _columns(self) -> Columns | None:
        """The sums over a linear model's columns, or None for any other operator."""
        return columns_of(self.operator)

    def _standing_for(self, operator: Operator) -> "CheckedOperator":
        """Another operator, on flat vectors, which leaves its hints where this one does."""
        return CheckedOperator(operator, memory=self._memory)

    def within(self, box: Array | None) -> Self:
        """This operator, but with a numerical resolvent that stays between two rows of bounds."""
        bounded = copy.copy(self)
        bounded._box = box
        return bounded

    def knowing(self, x: Array, value: Array) -> Self:
        """This operator, but without a second call for the very array x, whose value is known."""
        known = copy.copy(self)
        known._known = x, value
        return known

    def __call__(self, x: Array) -> Array:
        if self._known is not None and x is self._known[0]:
            return self._known[1]
        if not callable(self.operator):
            return (x - self.resolvent(x, _SHORT_STEP)) / _SHORT_STEP
        return self._vector("operator", self.operator, x)

    def attempt(self, x: Array) -> Array | None:
        """G(x) in double precision, or None at a trial point out of G's domain."""
        try:
            with np.errstate(all="ignore"):
                return self(x).astype(np.float64, copy=False)
        except OperatorError:
            return None

    def batch(self, x: Array, indexes: Indexes) -> Array:
        """An unbiased estimate of G(x) from some rows."""
        return self._vector("operator's minibatch", self.operator.batch, x, indexes)

    def resolvents(self, step: float, start: Array) -> Callable[[Array], Array]:
        """v ↦ (I + step·G)⁻¹v, for a few points close together. `start` is a guess of the answers.

        An inexact resolvent begins each search at `start`, so that its errors cancel in a
        difference. An exact one begins at its last answer, which is nearer.
        """

        def resolve(v: Array) -> Array:
            nonlocal start
            answer = self.resolvent(v, step, start)
            start = answer if self.has("_resolvent_with") else start
            return answer

        return resolve

    def resolvent(self, v: Array, step: float, start: Array | None = None) -> Array:
        """(I + step·G)⁻¹v. `start` is a guess of the answer."""
        memory = self._memory
        if start is not None and memory is not None and self.has("_resolvent_with"):
            return self._vector("resolvent", self.operator._resolvent_with, v, step, start, memory)
        if start is not None and self.has("resolvent_from"):
            return self._vector(
                "resolvent", self.operator.resolvent_from, v, step, self._own(start)
            )
        if self.has("resolvent"):
            return self._vector("resolvent", self.operator.resolvent, v, step)
        G, memory = (
            self if self.has("jacobian") else self.__call__,
            {} if memory is None else memory,
        )
        if self._box is not None and _NEEDS_BOX not in memory:
            try:
                return resolve(G, v, step, start)
            except OperatorError:
                memory[_NEEDS_BOX] = True
        return resolve(G, v, step, start, self._box)

    def jacobian(self, x: Array) -> Array:
        """The operator's own, or else one from differences, which takes about 2·len(x) calls."""
        if not self.has("jacobian"):
            x, epsilon = np.asarray(x, self.dtype).astype(np.float64), np.finfo(self.dtype).eps
            return jacobian_by_differences(self.attempt, x, self(x), float(epsilon))

        def dense(point: Array) -> Array:
            matrix = self.operator.jacobian(point)
            return matrix.toarray() if hasattr(matrix, "toarray") else matrix

        return self._call("Jacobian", (x.size, x.size), dense, x)

    def objective(self, x: Array) -> float:
        return float(self._call("objective", (), self.operator.objective, x))

    def buffers(self, x: Array) -> dict[str, Array]:
        try:
            buffers = self.operator.buffers(self._own(x))
            return {name: np.asarray(value, dtype=self.dtype) for name, value in buffers.items()}
        except Exception as error:
            raise OperatorError(f"its buffers raised {type(error).__name__}: {error}") from error

    def _own(self, x: Array) -> Array:
        """A copy for the user's code, which may write to it."""
        own = np.array(x, dtype=self.dtype)
        return own if self._shape is None else own.reshape(self._shape)

    def _vector(self, what: str, function: Callable[..., Any], x: Array, *rest: Any) -> Array:
        shape = x.shape if self._shape is None else self._shape
        return self._call(what, shape, function, x, *rest).ravel()

    def _call(
        self, what: str, shape: tuple[int, ...], function: Callable[..., Any], x: Array, *rest: Any
    ) -> Array:
        try:
            value = function(self._own(x), *rest)
        except Exception as error:
            raise OperatorError(f"its {what} raised {type(error).__name__}: {error}") from error
        try:
            array = np.asarray(value)
        except (TypeError, ValueError, RuntimeError) as error:
            raise OperatorError(f"its {what} returned no array of numbers: {error}") from error
        if array.dtype.kind not in "fiu":
            kind = array.dtype if isinstance(value, np.ndarray) else type(value).__name__
            raise OperatorError(f"its {what} returned {kind} instead of real numbers")
        if array.shape != shape:
            raise OperatorError(f"its {what} returned shape {array.shape} instead of {shape}")
        if not all_finite(array):
            size = float(np.abs(x).max()) if np.isfinite(x).all() else sys.float_info.max
            hint = _DOMAIN_HINT if what == "operator" and x.min() <= 0 else ""
            message = f"its {what} returned NaN or infinity{hint}"
            raise NotFiniteError(message, size, pole=not np.isnan(array).any())
        # A copy, since the user's code may reuse its output buffer.
        return array.astype(self.dtype)


def _precision(operator: Operator) -> np.dtype:
    """The operator's `dtype` if that is one of NumPy's floats. Integers would truncate x."""
    try:
        dtype = np.dtype(getattr(operator, "dtype", np.float64))
    except TypeError:
        return np.dtype(np.float64)
    return dtype if dtype.kind == "f" else np.dtype(np.float64)
