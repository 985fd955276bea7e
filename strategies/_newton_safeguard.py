"""FedNewton's safeguard: the next point is the models' root, unless that is too far to trust."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fedroot._linearised import AffineInclusion, Root, cholesky, pack, shifted, unpack
from fedroot._schema import stored
from fedroot._types import Array
from fedroot._wire import AffineModel, ModelChange, NewtonSetup, NewtonStep, ProbeSegment
from fedroot.strategies._runtime import Federation

# The radius is a share of x's size, at most this one.
_WIDEST = 0.3
# Factors for one pass over all clients: on the radius, on it if all overshot, and on the damping.
_WIDENING = 2.0
_NARROWING = 0.05
_RELAXATION = 0.2
# Early on x has far to go, so for this many passes the radius keeps at least this share.
_EARLY_PASSES = 20
_EARLY_RADIUS = 0.12
# Separable data has a tiny residual long before its root, and a wide step from there runs through
# rows whose curvature no model sees any more. Below this relative residual the radius stays narrow.
_SETTLED = 5e-9
_SETTLED_RADIUS = 0.02
# Separable data without a penalty has no root. This brings x to rest once G is down to rounding.
_LEAST_DAMPING = 1e-16
_FIRST_REACH = 1e4
# Where clients look between the origin and a start, as shares of the way.
_SHARES = np.array([0.0, 2.0**-16, 2.0**-12, 2.0**-8, 2.0**-6, 2.0**-4, 0.125, 0.25, 0.5, 1.0])
# And where they look along the first step. It is cut short if G turns within this share of it, or
# rises by this many times what it should.
_STEP_SHARES = 2.0 ** np.arange(-50, 1)
_FAR_TOO_LONG = 0.125
_FAR_TOO_STEEP = 10.0

FIELDS = (
    "start x multiplier metric reach held passes radius first_residual unsettled_at settled "
    "damping wary stiffness unfit blind"
)


def _first_point(x0: Array, federation: Federation) -> Array:
    """x0 in T's domain, drawn back towards the origin for as long as G points that way."""
    x, origin = federation.resolvent(x0, 1e-30), federation.resolvent(np.zeros_like(x0), 1e-30)
    if np.array_equal(x, origin):
        return x
    total = federation.total(ProbeSegment(x=x, origin=origin, shares=_SHARES))
    slopes = total.slopes
    if total.failed.any() or np.diff(slopes).min() < -1e-9 * np.abs(slopes).max():
        return x
    first, halfway, last = slopes[[0, -2, -1]]
    if first < 0 and halfway < 1e-12 * first and last <= -0.1 * first:
        return x  # A warm start.
    # The farthest point at which G still pulls outwards in earnest.
    share = _SHARES[slopes < min(0.01 * first, 0.0)].max(initial=0.0)
    return origin + share * (x - origin)


@stored("trust-region", FIELDS)
@dataclass
class TrustRegion:
    """The current point, and the limits on a step from it.

    Steps are measured in the first H, which for a loss gives the change in the rows' scores
    whatever the features' units.
    """

    start: Array
    x: Array
    multiplier: Array  # In T(x).
    metric: Array  # Packed, and empty at first.
    reach: float  # No coordinate moves farther in one step, even if the models look exact.
    held: float = 0.0  # Passes in a row in which `reach` cut the steps short.
    passes: float = 0.0
    radius: float = _WIDEST
    first_residual: float = 0.0  # Of the models, at the start.
    unsettled_at: float = 0.0  # `passes` when their residual was last above the settled level.
    settled: bool = False  # Whether poor models have stayed below that level for half a pass.
    damping: float = 0.0  # The multiple of the metric that was last added to H.
    wary: int = 0  # For how many more replies the models count as poor.
    stiffness: Array | None = None  # Of the last root, packed, if the clients need it.
    unfit: int = 0  # For how many more replies a masked cohort renews its Jacobians.
    blind: bool = False  # Whether the first Jacobians missed nearly all of G's change.

    @classmethod
    def around(cls, x0: Array, federation: Federation) -> Self:
        return cls.at(_first_point(x0, federation))

    @classmethod
    def at(cls, x: Array) -> Self:
        reach = _FIRST_REACH * (1 + float(np.abs(x).max()))
        return cls(start=x, x=x, multiplier=np.zeros_like(x), metric=np.empty(0), reach=reach)

    def setup(self, federation: Federation) -> NewtonSetup:
        return NewtonSetup(x=self.x, triangle=federation.traits.symmetric)

    def rebuild(self, total: AffineModel, problem: AffineInclusion, federation: Federation) -> None:
        """Step to the root of models that were summed afresh."""
        first = not self.metric.size
        self.advance(problem)
        if first:
            self._check_first_step(problem, federation)

    def request(self, federation: Federation) -> NewtonStep:
        return NewtonStep(
            x=self.x,
            triangle=federation.traits.symmetric,
            clients=federation.n,
            stiffness=self.stiffness,
            renew=self.unfit > 0 if federation.masked else None,
        )

    def needs_stiffness(self, symmetric: bool) -> bool:
        return self.wary > 0 and symmetric

    def judge(self, total: ModelChange, count: int, clients: int) -> None:
        """Note how many of a round's replies found their models poor, or that x overshot."""
        self.wary = clients if total.poor else max(self.wary - count, 0)
        self.unfit = clients if total.unfit else max(self.unfit - count, 0)
        share, overshot = count / clients, total.overshot / clients
        self.passes += share
        self.radius = min(self.radius * _WIDENING**share * _NARROWING**overshot, _WIDEST)
        if self.passes < _EARLY_PASSES:
            self.radius = max(self.radius, _EARLY_RADIUS)
        self.damping *= _RELAXATION**share
        self.held = 0.0 if overshot else self.held + share
        if self.held >= 1:
            self.reach, self.held = 100 * self.reach, 0.0

    def advance(self, problem: AffineInclusion) -> None:
        """Move x towards the root, within the radius if the models are poor or settled."""
        x, M, wary = self.x, self._measure(problem), self.wary > 0
        residual = problem.H @ x - problem.b + self.multiplier
        self._settle(float(np.linalg.norm(residual)), wary)
        # A coordinate without curvature takes its scale from the past, or from the force on it.
        scale = np.max([problem.scale, 1e-10 * M.diagonal(), np.abs(residual) / self.reach], axis=0)
        problem = replace(problem, scale=np.where(scale < 1e-200, 1.0, scale))

        def root() -> Root:
            return problem.anchored(self.damping * M, x).solve(x, self.multiplier)

        def length(v: Array) -> float:
            return float(np.sqrt(abs(v @ M @ v)))

        self.damping = max(self.damping * wary, _LEAST_DAMPING)
        found = root()
        if np.abs(found.x - x).max() <= self.reach:
            self.held = 0.0
        else:
            # The players of a game may have units far apart, so each force holds its own back.
            forces = np.linalg.norm(residual) if problem.symmetric else np.abs(residual)
            problem = problem.anchored(forces / self.reach * np.eye(x.size), x)
            found = root()
        radius = self.radius * max(length(x), length(x - self.start))
        for _ in range(12 if (wary or self.settled) and radius > 0 else 0):
            step = found.x - x
            if (size := length(step)) <= 1.2 * radius:
                break
            force = problem.H @ step
            if problem.symmetric:
                curvature = abs(step @ force) / size**2
            else:
                curvature = np.sqrt(force @ (force / np.maximum(M.diagonal(), 1e-200))) / size
            # With this direction alone, the next step would have just the radius.
            wanted = float((self.damping + curvature) * (size / radius - 1))
            self.damping += max(self.damping, wanted)
            found = root()
        self.x, self.multiplier = found.x, found.multiplier
        needed = self.needs_stiffness(problem.symmetric)
        self.stiffness = pack(found.stiffness, True) if needed else None

    def _check_first_step(self, problem: AffineInclusion, federation: Federation) -> None:
        """No radius limits the first step, so the clients look along it before x goes there.

        If G turns early and then rises ever faster, as exp does, the step is only too long. If it
        turns early and then levels off, the Jacobians are blind to where it changes.
        """
        if not (step := self.x - self.start).any():
            return
        unit = step / np.abs(step).max()

        def rises(shares: Array) -> tuple[float, Array]:
            probe = ProbeSegment(x=self.x, origin=self.start, shares=np.append(0.0, shares))
            total = federation.total(probe)
            slopes = np.where(total.failed > 0, np.inf, total.slopes / federation.n)
            with np.errstate(invalid="ignore"):
                return float(slopes[0]), slopes[1:] - slopes[0]

        slope, (early, whole) = rises(np.array([_FAR_TOO_LONG, 1.0]))
        # The rise that would balance the forces at the start. In a game it may be nothing.
        balance = abs(slope + unit @ self.multiplier) + 1e-9 * abs(slope)
        if not problem.symmetric:
            balance += np.abs(unit) @ np.abs(problem.H @ step)
        # If the Jacobians foresee hardly any of that, only `reach` has limited the step.
        self.blind = bool(problem.symmetric and unit @ problem.H @ step < 1e-3 * balance)
        if not (early > balance or whole > _FAR_TOO_STEEP * balance):
            return
        found = rises(_STEP_SHARES)[1]
        turn = int(np.argmax(found > balance))
        self.blind = bool(whole < found[turn] / _STEP_SHARES[turn])
        self.x = self.start + _STEP_SHARES[max(turn - 1, 0)] * step
        self.wary = self.unfit = federation.n
        if self.needs_stiffness(problem.symmetric):
            self.stiffness = pack(problem.H, True)

    def _settle(self, residual: float, wary: bool) -> None:
        """Narrow the radius while the models are poor, once there is a small residual to lose."""
        self.first_residual = self.first_residual or residual
        if residual > _SETTLED * self.first_residual:
            self.unsettled_at = self.passes
        self.settled |= wary and self.passes - self.unsettled_at > 0.5
        if self.settled and wary:
            self.radius = min(self.radius, _SETTLED_RADIUS)

    def _measure(self, problem: AffineInclusion) -> Array:
        """The metric, raised in coordinates whose curvature has outgrown it."""
        H, scale = problem.H, problem.scale
        if not self.metric.size:
            convex = problem.symmetric and cholesky(H, 1e-9 * scale + 1e-200) is not None
            self.metric = pack(H if convex else np.diag(scale), True)
        M = unpack(self.metric, len(H))
        if (excess := np.maximum(scale / 10 - M.diagonal(), 0.0)).any():
            M = shifted(M, excess)
            self.metric = pack(M, True)
        return M
