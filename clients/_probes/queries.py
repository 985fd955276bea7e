"""Answers to questions about the operator. They leave the client's state alone."""

import numpy as np

from fedroot._errors import OperatorError
from fedroot._rounding import square
from fedroot._wire import (
    Buffers,
    Describe,
    EstimateLipschitz,
    Evaluate,
    Evaluation,
    GatherBuffers,
    Lipschitz,
    MeasureSecant,
    ProbeMonotonicity,
    ProbeSegment,
    Secant,
    SegmentSlopes,
    TraitCounts,
    Violations,
)
from fedroot.clients._probes.lipschitz import estimate, long_secant, turns_back
from fedroot.clients._runtime import CheckedOperator, Client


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
        try:
            with np.errstate(all="ignore"):
                slopes = [unit @ G(request.origin + share * direction) for share in request.shares]
        except OperatorError:
            # G need not be defined there. If it fails at x itself, the set-up says so.
            return SegmentSlopes(slopes=np.zeros(len(request.shares)), failed=1)
        return SegmentSlopes(slopes=np.array(slopes), failed=0)
