"""A formula's coefficients and their standard errors, from two sums over the sites.

With I the information and V the sum of the outer products of the scores, the covariance is
dispersion · I⁻¹ by the model, and I⁻¹ V I⁻¹ if it is robust or clustered. Both are taken at the
final answer, and in the solver's coordinates, where I is well conditioned.
"""

from typing import Any

import numpy as np

from fedroot._models import Regression
from fedroot._types import Array
from fedroot._wire import SumFit, SumInformation
from fedroot.data import FormulaPreparation, counted, listing
from fedroot.server._inference.fit import Fit
from fedroot.server._inference.separation import Separation, describe
from fedroot.strategies import Federation

_FLAT = 1e-12  # A direction with less than this share of the largest information has none.
_INVOLVED = 1e-3  # A term's least share of a direction in which there is no finite answer.
_SETTLED = 1e-3  # In standard errors, from the pooled fit.
_FEW_CLUSTERS = 30
_OVERDISPERSED = 1.5


class Terms:
    """From the model's parameters to the coefficients of the terms, in their columns' own units."""

    def __init__(self, preparation: FormulaPreparation) -> None:
        A, b = preparation.coefficients()
        intercept, names = preparation.design.formula.intercept, preparation.terms
        spreads = np.ones(len(names))
        spreads[np.array(preparation.kept, dtype=int) + intercept] = preparation.spreads
        blocks = preparation.classes[1:] if preparation.problem == "softmax" else [""]
        self.names = [f"{block}: {name}" if block else name for block in blocks for name in names]
        self.A, self.b = np.kron(np.eye(len(blocks)), A), np.tile(b, len(blocks))
        self.spreads = np.tile(spreads, len(blocks))
        self.slopes = np.tile(np.arange(len(names)) >= intercept, len(blocks))

    def shares(self, direction: Array) -> Array:
        """How much of a change in the scores each term makes."""
        return np.abs(self.A @ direction) * self.spreads

    def involved(self, direction: Array) -> Any:
        # The intercept's share grows with the columns' means, so it is no yardstick.
        shares = self.shares(direction)
        return shares > _INVOLVED * (shares[self.slopes].max(initial=0) or shares.max())


def estimate(
    federation: Federation,
    x: Array,
    model: Regression,
    preparation: FormulaPreparation,
    errors: str,
    separation: Separation | None,
) -> Fit:
    terms, parameters, design = Terms(preparation), model.parameters(x), preparation.design
    penalised, size = bool(model.l1 or model.l2), parameters.size
    sums = federation.total(SumFit(parameters=parameters)).sums
    rows, sites = round(sums["rows"][0]), round(sums["sites"][0])
    spare = rows - size
    dispersion = sums["pearson"][0] / max(spare, 1) if model.dispersed else 1.0
    sums["dispersion"] = np.array([dispersion])
    total = federation.total(SumInformation(parameters=parameters, pooled=sums, errors=errors))
    pooled = {key: value[0] for key, value in sums.items()}
    statistics = {"rows": rows, "sites": sites, "log_likelihood": float(total.log_likelihood)}
    statistics["deviance"] = float(pooled.get("deviance", -2 * total.log_likelihood))
    if design.formula.time:
        statistics["events"] = round(float(pooled["events"]))
    estimates, warnings = terms.A @ parameters + terms.b, list[str]()
    remarks = _remarks(preparation)
    about = design.text, preparation.problem
    if penalised:
        table = _table(terms.names, estimates, np.full(len(estimates), np.nan), None)
        remarks.append("The fit is penalised, so it has no standard errors or p-values.")
        return Fit(*about, table, model.ratio, None, None, statistics, remarks, warnings)

    sizes, axes = np.linalg.eigh(total.information - model.shared_information(pooled))
    informed = sizes > _FLAT * max(sizes[-1], 1e-200)
    inverse = axes[:, informed] / sizes[informed] @ axes[:, informed].T
    doubtful = np.isnan(estimates)
    if separation:
        direction = model.parameters(separation.direction)
        doubtful |= separation.complete | terms.involved(direction)
        names = np.array(terms.names)[terms.slopes].tolist()
        warnings.append(describe(names, terms.shares(direction)[terms.slopes]))
    if (flat := np.any([terms.involved(a) for a in axes.T[~informed]], axis=0) & ~doubtful).any():
        estimates[flat], doubtful = np.nan, doubtful | flat
        lacking = listing(np.array(terms.names)[flat].tolist())
        warnings.append(f"No estimate for {lacking}: the rows hold no information on it.")

    freedom = spare if model.dispersed else None
    covariance = dispersion * inverse
    if total.variability is not None:
        covariance, freedom = inverse @ total.variability @ inverse, None
    if errors == "cluster":
        freedom = sites - 1
        if not design.formula.time:
            covariance *= sites / max(freedom, 1) * (rows - 1) / max(spare, 1)
        if sites < _FEW_CLUSTERS:
            warnings.append(
                f"Errors that are clustered by only {counted(sites, 'site')} tend to be too small."
            )
    if freedom is not None and freedom < 1:
        doubtful[:], freedom = True, None
        warnings.append("There are too few rows or sites for standard errors.")
    covariance = terms.A @ covariance @ terms.A.T
    covariance[doubtful] = covariance[:, doubtful] = np.nan

    statistics |= {"aic": 2 * int(informed.sum()) - 2 * statistics["log_likelihood"]}
    if not design.formula.time:
        statistics |= {"df_residual": spare, "dispersion": float(dispersion)}
    if preparation.problem == "poisson" and spare > 0:
        statistics["pearson_dispersion"] = excess = float(pooled["pearson"] / spare)
        if errors == "model" and excess > _OVERDISPERSED:
            warnings.append(
                f"The counts vary {excess:.3g} times as much as poisson allows, so these standard "
                "errors are too small. Use --std-errors robust."
            )
    # Newton's step says how far the pooled fit is. An exact fit has no errors to measure that in.
    step = np.sqrt(abs(total.gradient @ inverse @ total.gradient))
    noise = max(
        np.sqrt(dispersion), 1e-7 * np.sqrt(abs(parameters @ total.information @ parameters))
    )
    if not separation and step > _SETTLED * noise > 0:
        warnings.append(
            f"These are not yet the pooled estimates: they may be {step / noise:.2g} standard "
            "errors away. Run more rounds."
        )
    table = _table(terms.names, estimates, np.sqrt(covariance.diagonal().clip(0)), freedom)
    return Fit(
        *about,
        table,
        model.ratio,
        errors,
        freedom,
        statistics,
        remarks,
        warnings,
        covariance,
        bool(separation),
    )


def _table(
    names: list[str], estimates: Array, errors: Array, freedom: int | None
) -> list[list[Any]]:
    """Wald's tests, and intervals of 95%."""
    from scipy.special import ndtr, ndtri, stdtr, stdtrit

    with np.errstate(all="ignore"):
        statistics = np.where(errors > 0, estimates / errors, np.nan)
    tails = stdtr(freedom, -np.abs(statistics)) if freedom else ndtr(-np.abs(statistics))
    reach = errors * (stdtrit(freedom, 0.975) if freedom else ndtri(0.975))
    columns = [estimates, errors, statistics, 2 * tails, estimates - reach, estimates + reach]
    return [[name, *row] for name, row in zip(names, np.transpose(columns).tolist(), strict=True)]


def _remarks(preparation: FormulaPreparation) -> list[str]:
    design, classes = preparation.design, preparation.classes
    remarks = [f"Rows where {design.where}."] if design.where else []
    remarks += [f"Weighted by {design.weights}."] if design.weights else []
    if classes:
        remarks.append(f"The odds are of {listing(classes[1:])} against {listing(classes[:1])}.")
    if design.formula.time and design.own_baselines:
        remarks.append("Each site has its own baseline hazard. Ties are treated as by Efron.")
    elif design.formula.time:
        remarks.append("The sites share a baseline hazard. Ties are treated as by Breslow.")
    return remarks
