"""Answers to questions about the operator. They leave the client's state alone."""

import numpy as np

from fedroot._numerics import square
from fedroot._wire import (
    Buffers,
    Describe,
    EstimateLipschitz,
    Evaluate,
    Evaluation,
    GatherBuffers,
    Lipschitz,
    MeasureProgress,
    MeasureSecant,
    ProbeGradient,
    ProbeMonotonicity,
    ProbeSegment,
    Progress,
    Secant,
    SegmentSlopes,
    TraitCounts,
    Violations,
)
from fedroot.clients._probes.lipschitz import estimate, long_secant, looks_like_gradient, turns_back
from fedroot.clients._runtime import CheckedOperator, Client

# A value beyond this is as good as an overflow, and would not fit in a masked sum.
_HUGE = 1e24


class Queries(Client):
    @staticmethod
    def describe(G: CheckedOperator, request: Describe) -> TraitCounts:
        return TraitCounts(**G.traits())

    @staticmethod
    def evaluate(G: CheckedOperator, request: Evaluate) -> Evaluation:
        value = G(request.x)
        objective = G.objective(request.x) if G.has("objective") else None
        return Evaluation(value=value, size=float(np.linalg.norm(value)), objective=objective)

    @staticmethod
    def buffers(G: CheckedOperator, request: GatherBuffers) -> Buffers:
        values = G.buffers(request.x)
        return Buffers(buffer={name: G.weight * value[None] for name, value in values.items()})

    @staticmethod
    def lipschitz(G: CheckedOperator, request: EstimateLipschitz) -> Lipschitz:
        return Lipschitz(largest=estimate(G, request.x))

    @staticmethod
    def monotonicity(G: CheckedOperator, request: ProbeMonotonicity) -> Violations:
        """Whether an operator that does not say if it is monotone proves near x not to be."""
        return Violations(count=int(not G.traits()["monotone"] and turns_back(G, request.x)))

    @staticmethod
    def secant(G: CheckedOperator, request: MeasureSecant) -> Secant:
        if request.set_valued:
            run, rise = long_secant(G, request.x)
            return Secant(run=run, rise=rise, largest_rise=rise, value=None, size=0.0)
        rise, value = estimate(G, request.x), G(request.x)
        return Secant(run=1.0, rise=rise, largest_rise=rise, value=value, size=square(value))

    @staticmethod
    def segment(G: CheckedOperator, request: ProbeSegment) -> SegmentSlopes:
        direction = request.x - request.origin
        unit = direction / np.abs(direction).max()
        values = [G.attempt(request.origin + share * direction) for share in request.shares]
        # G need not be defined there. If it fails where the run is, a round says so.
        slopes = np.array([0.0 if value is None else unit @ value for value in values])
        failed = ~(np.abs(slopes) < _HUGE) | [value is None for value in values]
        return SegmentSlopes(slopes=np.where(failed, 0.0, slopes), failed=failed.astype(float))

    @staticmethod
    def progress(G: CheckedOperator, request: MeasureProgress) -> Progress:
        value = G.attempt(request.x)
        if value is None or not (size := float(np.linalg.norm(value))) < _HUGE:
            return Progress(value=np.zeros_like(request.x), size=0.0, failed=1)
        return Progress(value=value, size=size, failed=0)

    @staticmethod
    def gradient(G: CheckedOperator, request: ProbeGradient) -> Violations:
        traits = G.traits()
        known = traits["symmetric"] and traits["monotone"]
        return Violations(count=int(not (known or looks_like_gradient(G, request.x))))
