"""What each `--problem` is. Other code asks here, and never goes by a problem's name.

Nothing heavy is imported, since the command line's help lists these.
"""

from dataclasses import dataclass
from typing import Literal

from fedroot._errors import InputError

Target = Literal["quantity", "two classes", "classes", "any"]


@dataclass(frozen=True)
class Problem:
    """A kind of model, as far as it can be known before there are rows."""

    name: str
    # Its subclass of `Model`, as "module.Class" in this package. It is imported when it is built.
    model: str | None
    # What it predicts. With "any", the target's values decide.
    target: Target
    # Whether the solution is a weight per feature and then a bias, or one such row per class.
    linear: bool = True
    # Its subclass of `Regression`, if it can be given a formula.
    regression: str | None = None
    # Whether some data leave it with no finite answer, unless there is a penalty.
    separable: bool = False

    def fits(self, classes: int) -> bool:
        """Whether it can learn a target with so many classes, where 0 stands for a quantity."""
        if self.target == "any":
            return classes != 1
        if self.target == "classes":
            return classes >= 2
        return classes == (2 if self.target == "two classes" else 0)


_WORST_SITE = "worst_site.WorstSiteModel"

PROBLEMS = {
    problem.name: problem
    for problem in (
        Problem(
            "logistic",
            "linear.LogisticModel",
            "two classes",
            regression="glm.Binomial",
            separable=True,
        ),
        Problem(
            "softmax",
            "linear.SoftmaxModel",
            "classes",
            regression="glm.Multinomial",
            separable=True,
        ),
        Problem("least-squares", "linear.LeastSquaresModel", "quantity", regression="glm.Gaussian"),
        Problem(
            "poisson", "counts.PoissonModel", "quantity", regression="glm.Poisson", separable=True
        ),
        Problem("gamma", "counts.GammaModel", "quantity", regression="glm.Gamma"),
        Problem("cox", None, "quantity", regression="cox.Cox", separable=True),
        Problem("svm", "linear.SVMModel", "two classes"),
        Problem("huber", "linear.HuberModel", "quantity"),
        Problem("quantile", "linear.QuantileModel", "quantity"),
        Problem("worst-site", _WORST_SITE, "any"),
        Problem("robust-logistic", "robust.RobustLogisticModel", "two classes"),
        Problem("mlp", "mlp.MLPModel", "any", linear=False),
    )
}
# "worst-site:LOSS" minimises that loss at the worst site. Without one, the target chooses it.
PROBLEMS |= {
    (name := f"worst-site:{plain.name}"): Problem(name, _WORST_SITE, plain.target)
    for plain in PROBLEMS.values()
    if plain.model and plain.model.startswith(("linear.", "counts."))
}


def declared(name: str) -> Problem:
    if name not in PROBLEMS:
        raise InputError(f"Unknown problem {name!r}: choose from {', '.join(PROBLEMS)}.")
    return PROBLEMS[name]


def target_of(name: str | None) -> Target:
    """What the problem predicts. If none was named, the target's values decide."""
    return "any" if name is None else declared(name).target


def default_problem(classes: int) -> str:
    """The problem for a target with so many classes, where 0 stands for a quantity."""
    return {0: "least-squares", 2: "logistic"}.get(classes, "softmax")
