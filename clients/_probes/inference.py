"""A client's sums for inference. The operator of a formula carries its rows as `sample`."""

import numpy as np

from fedroot._errors import NotFiniteError
from fedroot._types import Array
from fedroot._wire import (
    Curvatures,
    FitSums,
    Information,
    ProbeRays,
    Rises,
    SumCurvatures,
    SumFit,
    SumInformation,
)
from fedroot.clients._runtime import CheckedOperator, Client

_STEEP = 1e9  # Any larger rise tells no more, and might not fit a mask.


class InferenceQueries(Client):
    @staticmethod
    def fit(G: CheckedOperator, request: SumFit) -> FitSums:
        sample = G.operator.sample
        sums = sample.model.first_sums(request.parameters, sample.X, sample.y)
        sums |= {"rows": len(sample.y), "sites": len(sample.y) > 0}
        return FitSums(sums={key: np.asarray(value, float)[None] for key, value in sums.items()})

    @staticmethod
    def information(G: CheckedOperator, request: SumInformation) -> Information:
        sample, pooled = G.operator.sample, {key: v[0] for key, v in request.pooled.items()}
        own = sample.model.derivatives(request.parameters, sample.X, sample.y, pooled)
        gradient, by_model = own.scores.sum(axis=0), request.errors == "model"
        units = gradient[None] if request.errors == "cluster" else own.scores
        return Information(
            log_likelihood=own.log_likelihood,
            gradient=gradient,
            information=own.expected if by_model and own.expected is not None else own.information,
            variability=None if by_model else units.T @ units,
        )

    @staticmethod
    def curvatures(G: CheckedOperator, request: SumCurvatures) -> Curvatures:
        x = request.x
        return Curvatures(at_start=G.jacobian(np.zeros_like(x)), at_end=G.jacobian(x))

    @staticmethod
    def rays(G: CheckedOperator, request: ProbeRays) -> Rises:
        here = G.objective(request.x)

        def rise(step: Array) -> float:
            try:
                return min(G.objective(request.x + step) - here, _STEEP)
            except NotFiniteError:
                return _STEEP

        return Rises(rises=np.array([rise(step) for step in request.steps]))
