"""Checkpoints of format 1, rewritten as format 2.

Format 1 held a rule and its adaptation in one flat state, and took the parameters that a user gave
from run.json. The clients' states are the same in both formats.
"""

import math
from collections.abc import Callable

import numpy as np

from fedroot._types import Payload


def upgrade(checkpoint: Payload, given: Payload) -> Payload:
    """`given` holds the strategy's parameters as run.json has them."""
    driver = checkpoint["run"]["driver"]
    name, traits = driver["strategy"], driver["traits"]
    given = {key: value for key, value in given.items() if value is not None}
    rule = _RULES[name](name, driver.pop("state"), given)
    first, latest = driver.pop("gaps").sum(axis=1).tolist()
    if traits["set_valued"]:
        # The server held each client's gap. Now it holds their sum, which they report afresh.
        known = not math.isnan(first)
        rule = _part("certified", rule=rule, tally=1, reported=0, unit=first if known else None)
        value = math.sqrt(latest / (first or 1.0)) if known else 1.0
        rule |= {"value": value, "opening": 0.0, "latest": 0.0, "dropped": 0.0}
    traits |= {"outputs": 0, "bias": False}  # Its methods did not ask for a linear model's shape.
    traits["kinks"] = False
    driver.update(rule=rule, traits=_part("traits", **traits), rounds_largest=False)
    return checkpoint


def _part(kind: str, **fields: object) -> Payload:
    return {"__kind__": kind, **fields}


def _take(state: Payload, names: str) -> Payload:
    return {name: state[name] for name in names.split()}


def _fedog(name: str, state: Payload, given: Payload) -> Payload:
    rule = _part("fedog", **_take(state, "lam eta gamma u_mean u_hat u_hat_before k"))
    if given.get("preset") == "theory" or {"lam", "eta"} <= given.keys():
        return rule
    rule["eta"] = given.get("eta", state["share"] * state["eta"])
    return _part(
        "step-control",
        rule=rule,
        lam_adapts="lam" not in given,
        default_eta=None if "eta" in given else state["eta"],
        **_take(state, "value_mean pace share sweep excused low record rounds heard level ceiling"),
    )


def _douglas_rachford(name: str, state: Payload, given: Payload) -> Payload:
    if name == "acfeddr":
        rule = _part(name, **_take(state, "beta omega r z_mean w_mean u_hat u_hat_before k"))
    else:
        rule = _part(name, u_mean=state["z_mean"], **_take(state, "beta omega u_hat"))
    if not state["length"]:
        return rule
    epochs = _take(state, "offset cycle memory length cycles epoch behind base mix origin")
    epochs |= _take(state, "ends moves gaps replies moved turned gap")
    return _part(
        "restarts",
        rule=rule,
        epochs=_part("epochs", **epochs),
        beta_adapts=not {"beta", "omega"} & given.keys(),
        age=state["k"],
        momentum=None,
        **_take(state, "first_beta near_root"),
    )


def _newton(name: str, state: Payload, given: Payload) -> Payload:
    region = _take(state, "start x multiplier metric reach held passes radius first_residual")
    region |= _take(state, "unsettled_at settled damping wary")
    stiffness = state["stiffness"] if state["stiffness"].size else None
    H, b = np.split(np.array([state["total"], state["dropped"]]), [-state["x"].size], axis=1)
    safeguard = _part("trust-region", stiffness=stiffness, unfit=0, blind=False, **region)
    return _part(name, safeguard=safeguard, coupled=state["coupled"], H=list(H), b=list(b))


def _local_steps(name: str, state: Payload, given: Payload) -> Payload:
    rule = _part(
        "scaffold" if name == "scaffold" else "fedavg",
        lr=state["lr"] / (1 + state["turns"]),
        epochs=given.get("epochs", 5),
        batch_size=given.get("batch_size", 32),
        mu=state["mu"] if name == "fedprox" else None,
        **_take(state, "x mean_steps divisor" + (" c t" if name == "scaffold" else "")),
    )
    if "lr" in given:
        return rule
    speed = 0.5 if name == "scaffold" else 1.0
    turning = _take(state, "heading turns")
    return _part("decay", rule=rule, first_lr=state["lr"], speed=speed, **turning)


_RULES: dict[str, Callable[[str, Payload, Payload], Payload]] = {
    "fedog": _fedog,
    "acfeddr": _douglas_rachford,
    "feddr": _douglas_rachford,
    "newton": _newton,
    "fedavg": _local_steps,
    "fedprox": _local_steps,
    "scaffold": _local_steps,
}
