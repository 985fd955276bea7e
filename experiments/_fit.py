"""`fedroot.fit`: a formula on a DataFrame or on files, as `fedroot run --formula` fits it."""

import os
import tempfile
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fedroot import _checks
from fedroot._errors import FedrootError, InputError
from fedroot._saved_model import SavedModel
from fedroot.data import DataSpec, declared_values, load_formula
from fedroot.experiments._report import fit_table, write_report
from fedroot.server import Job, Result, RunFolder, RunOptions, Workload, output_folder


class Fit:
    """A fitted formula, as `fit` returns it. Printing it shows its table.

    coefficients: a DataFrame with a row for each term, and the columns estimate, std_error,
        statistic, p_value, ci_low and ci_high. What does not exist is NaN.
    covariance: the estimates' covariance matrix as a DataFrame, or None if the fit is penalised.
    statistics: rows, sites, log_likelihood, deviance, aic and dispersion, where they apply.
    held_out: the scores on the rows that `test_fraction` held out, or None.
    notes: what was done with the data.
    result: the run, as `solve` returns it.
    """

    def __init__(self, folder: Path, result: Result) -> None:
        import pandas as pd

        record = RunFolder(folder).read_record()
        self._record, self._model = record["fit"], SavedModel.load(folder, record)
        self.coefficients = pd.DataFrame(self._record["table"]).set_index("term").astype(float)
        terms, self.covariance = self.coefficients.index, None
        if self._record["errors"]:
            self.covariance = pd.DataFrame(np.load(folder / "covariance.npy"), terms, terms)
        self.statistics: dict[str, float] = self._record["statistics"]
        self.held_out: dict[str, float] | None = (record["held_out"] or {}).get("overall")
        self.notes: list[str] = record["notes"]
        self.result = result

    def predict(self, data: Any) -> Any:
        """A DataFrame with the `prediction` for each row of a DataFrame or a file.

        That is the mean, or the likeliest class with a column `probability_CLASS` for each, or for
        Cox's model the hazard relative to a row with the training rows' mean terms. A row with a
        missing value or a new category gets NaN.
        """
        import pandas as pd

        predictions = self._model.predict(data)
        for doubt in predictions.warnings:
            warnings.warn(doubt, stacklevel=2)
        names = ["prediction", *(f"probability_{c}" for c in self._model.preparation.classes)]
        cells = {n: [np.nan if v == "" else v for v in predictions.columns[n]] for n in names}
        return pd.DataFrame(cells, index=data.index if isinstance(data, pd.DataFrame) else None)

    def __repr__(self) -> str:
        return fit_table(self._record).as_text()


@_checks.known_arguments
def fit(
    formula: str,
    data: Any,
    *,
    site_column: str | None = None,
    problem: str | None = None,
    where: str | None = None,
    weights: str | None = None,
    std_errors: str | None = None,
    l1: float = 0.0,
    l2: float = 0.0,
    kind: Mapping[str, str] | None = None,
    missing: Any = (),
    word: Any = (),
    test_fraction: float | None = None,
    clients: int | None = None,
    strategy: str = "auto",
    fraction: float = 1.0,
    rounds: int = 100,
    tol: float | None = None,
    secure: bool = False,
    seed: int = 0,
    engine: str = "local",
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
) -> Fit:
    """Fit a formula across simulated sites. Estimates and errors are those of the pooled rows.

    formula: the model in R's notation, such as "died ~ age + C(stage)".
    data: a pandas DataFrame, a file, or a folder with one file per site.
    site_column: the column that names each row's site. Without it, rows are dealt to `clients`.
    problem: "least-squares", "logistic", "softmax", "poisson", "gamma" or "cox". By default it is
        inferred from the target, and a quantity gets least squares.
    where: a condition that picks the rows, such as "age >= 18".
    weights: the column with each row's weight.
    std_errors: "model" (the default), "robust" or "cluster" (by site).
    l1, l2: penalties on the standardised terms. A penalised fit has no standard errors.
    kind, missing, word: declarations of columns, as `fedroot.data.read` takes them.
    test_fraction: the share of each site's rows to hold out and score.
    strategy, fraction, rounds, tol, secure, seed, engine: the options of `fedroot run`. Without
        `tol`, the run stops once its answer is exact to rounding.
    out: a folder for coefficients.csv, the report and the model. `overwrite` replaces a run there.

    Doubts about the data or the fit, such as separation, are issued as warnings.

    >>> import pandas as pd
    >>> rows = pd.DataFrame({"site": [1, 1, 2, 2], "dose": [1, 2, 3, 4], "y": [3, 5, 6, 9]})
    >>> fit("y ~ dose", rows, site_column="site").coefficients["estimate"].round(6).to_dict()
    {'Intercept': 1.0, 'dose': 1.9}
    """
    texts = {"formula": formula, "site_column": site_column, "where": where, "weights": weights}
    for name, text in texts.items():
        if not isinstance(text, str) and (text is not None or name == "formula"):
            raise InputError(f"{name} must be text, not {type(text).__name__}.")
    on_disk = isinstance(data, str | os.PathLike)
    spec = DataSpec(
        os.fspath(data) if on_disk else "The DataFrame",
        formula=formula,
        site_column=site_column,
        where=where,
        weights=weights,
        problem=problem,
        clients=None if clients is None else _checks.whole("clients", clients, least=1),
        test_fraction=_checks.optional("test_fraction", test_fraction, least=0),
        seed=_checks.whole("seed", seed, least=0),
        kind=tuple(f"{column}={its}" for column, its in (kind or {}).items()),
        missing=declared_values(missing),
        word=declared_values(word),
    )
    options = RunOptions(
        spec,
        strategy,
        l1=l1,
        l2=l2,
        fraction=fraction,
        std_errors=std_errors,
        rounds=rounds,
        tol=tol,
        until_exact=tol is None,
        secure=secure,
        seed=seed,
        engine=engine,
    )
    folder = output_folder(out, False, overwrite)
    workload = Workload(options, None if on_disk else load_formula({"": data}, options.data, []))
    _warn(workload.data.warnings)
    with tempfile.TemporaryDirectory(prefix="fedroot-fit-") as scratch:
        result = Job(workload, options).start(folder or Path(scratch), overwrite=overwrite)
        if result.status not in ("converged", "finished"):
            raise FedrootError(f"The fit is {result.status}. {result.message}")
        fitted = Fit(folder or Path(scratch), result)
    if folder:
        write_report(folder)
    short = result.status == "finished" and not fitted._record["separated"]
    _warn([result.message] * short + fitted._record["warnings"])
    return fitted


def _warn(doubts: Iterable[str]) -> None:
    for doubt in filter(None, doubts):
        warnings.warn(doubt, stacklevel=4)
