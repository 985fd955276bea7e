"""The last step of a run on data, whether its sites are simulated or real."""

import io
from pathlib import Path
from typing import Any

import numpy as np

from fedroot import _models
from fedroot._errors import ClientsGoneError
from fedroot._saved_model import encode_csv, write_weights
from fedroot._store import write_whole
from fedroot.data import FormulaPreparation, Preparation
from fedroot.server._inference.estimates import estimate
from fedroot.server._inference.separation import describe, find_separation
from fedroot.server._run import Result
from fedroot.strategies import Federation

_NO_ANSWER = "No finite answer exists. See the table's warning on separation."
_ENDED = ("converged", "finished")


def conclude(
    folder: Path,
    federation: Federation,
    result: Result,
    model: _models.Model,
    preparation: Preparation | FormulaPreparation,
    errors: str | None,
) -> dict[str, Any]:
    """Write coefficients.csv for a formula and else weights.csv. Returns fields for run.json.

    A run whose answer is infinite has not converged, so those may hold a new status and message.
    """
    x, doubts = result.x.ravel(), list[str]()
    fields: dict[str, Any] = {"fit": None}
    for name in ("coefficients.csv", "covariance.npy"):  # Of an earlier round, if it was resumed.
        (folder / name).unlink(missing_ok=True)
    if isinstance(preparation, Preparation):
        write_weights(folder, preparation, model.solution(x))
    if result.status not in _ENDED:
        return fields
    try:
        separation = None
        if model.problem.separable and not (model.l1 or model.l2):
            separation = find_separation(federation, x, sum(preparation.rows.values()))
        if isinstance(preparation, FormulaPreparation):
            assert isinstance(model, _models.Regression)
            fit = estimate(federation, x, model, preparation, errors or "model", separation)
            write_whole(folder / "coefficients.csv", encode_csv(fit.to_csv()))
            if fit.covariance is not None:
                np.save(array := io.BytesIO(), fit.covariance)
                write_whole(folder / "covariance.npy", array.getvalue())
            doubts = [_NO_ANSWER] * fit.separated
            fields["fit"] = fit.to_json()
        elif separation:
            steps = np.atleast_2d(model.solution(separation.direction))[:, :-1]
            doubts = [describe(preparation.features, np.abs(steps).max(axis=0))]
    except ClientsGoneError as error:
        return fields | {"status": "incomplete", "message": f"After the last round: {error}"}
    return fields | ({"status": "finished", "message": doubts[0]} if doubts else {})
