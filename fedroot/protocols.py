"""What fedroot asks of your own operator, resolvent or loss.

These are protocols: nothing has to inherit from them, and a plain function is a whole operator or
resolvent. `fedroot.testing` has a check for each, which covers the optional members too.
"""

from typing import Protocol

from fedroot._types import Array

__all__ = ["Loss", "Operator", "Resolvent"]


class Operator(Protocol):
    """A client's G_i: a function from an array to one of its shape.

    Its results must depend on its arguments alone, because any process may serve any client. It
    may also have any of the members below, and the strategies use those that they find.

    resolvent(v, step): the x with v ∈ x + step·G(x). Without it, x is found numerically.
    resolvent_from(v, step, start): the same, given a guess of the answer.
    jacobian(x): the (d, d) matrix of G's derivatives, dense or sparse.
    objective(x): the number whose gradient is G.
    rows, batch(x, indexes): how many rows G is a mean over, and the mean over some of them.
    weight: the factor n·rows/N that G already includes.
    dimension: the length of x.
    dtype: the precision in which x is passed, if it is not float64.
    lipschitz: a bound on ‖G(x) − G(y)‖ / ‖x − y‖.
    symmetric: whether G is a gradient.
    monotone: whether ⟨G(x) − G(y), x − y⟩ ≥ 0 everywhere, as for the gradient of a convex function.
    set_valued: whether a call gives only one of G's values, such as one subgradient.
    """

    def __call__(self, x: Array, /) -> Array: ...


class Resolvent(Protocol):
    """The server's T, as the function (v, step) ↦ (I + step·T)⁻¹ v.

    For a penalty that is its proximal map, and for a constraint the projection. It may also have

    penalty(x): the function whose subdifferential is T, which a run adds to its objective.
    """

    def __call__(self, v: Array, step: float, /) -> Array: ...


class Loss(Protocol):
    """A row's loss, convex in its score z, from which `problems.LinearModel` makes an operator.

    Each method takes the scores and the targets of some rows, and returns one number per row. A
    target is a number, or a row of numbers such as (successes, trials). A loss may also have

    targets(y): the targets as the methods want them. It raises an `InputError` for wrong ones.
    curvature_bound: a bound on the second derivative, which gives the operator its `lipschitz`.
    quadratic: true if the second derivative does not depend on z, so that one factorisation serves.
    reach: a change of z so small that the loss is as good as quadratic over it, 0.1 for the
        logistic loss. Newton's steps within it skip their line search.
    kinks(y): for a piecewise linear loss, the scores at which its slope jumps, as an array of shape
        (kinks, rows) that ascends down each column. The operator is then set-valued, `derivative`
        gives any subgradient, and `second_derivative` is never called.
    """

    def value(self, z: Array, y: Array, /) -> Array: ...

    def derivative(self, z: Array, y: Array, /) -> Array: ...

    def second_derivative(self, z: Array, y: Array, /) -> Array: ...
