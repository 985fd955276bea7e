"""What a deployed run asks of a site, besides the agreement's questions and the algorithm's."""

from fedroot._types import Array
from fedroot.messages import Query, Reply

# The files of a run's folder that a site receives, and from which `fedroot predict` works.
MODEL_FILES = ("run.json", "preparation.json", "solution.npy", "weights.csv", "coefficients.csv")


class Consent(Reply):
    # A keyed digest of the site's file. Only the site can check it, when the run is resumed.
    seal: str


class Propose(Query[Consent]):
    """The first request of a run, new or resumed. A site answers no other before it consents."""

    plan: str  # JSON: the `options`, the `roster`, the `dataset`, and whether it is `masked`.
    seal: str | None = None


class RowCounts(Reply):
    rows: int
    test_rows: int
    labels: Array  # The training rows in each class.
    cells: Array | None  # Only under masking: what the site's rule on cells is applied to.


class Prepare(Query[RowCounts]):
    """Turn the rows into the model's inputs, as agreed."""

    preparation: str  # JSON
    model: str  # JSON: the arguments that build the model.
    classes: int
    cells: int  # The size of the reply's field of that name.

    def shapes(self, dimension: int) -> dict[str, tuple[int, ...]]:
        return {"labels": (self.classes,), "cells": (self.cells,)}


class Remarks(Reply):
    warnings: str  # JSON: a list of sentences.


class Confirm(Query[Remarks]):
    """The totals, from which a site works out its weight and applies its rules."""

    sites: int
    rows: int
    group: str | None = None  # JSON: under masking, the `RowCounts` of the site's own group.


class Scores(Reply):
    metric: dict[str, float]  # Sums over the rows. See `Evaluation`.


class Score(Query[Scores]):
    x: Array


class Receipt(Reply):
    pass


class Deliver(Query[Receipt]):
    """The final model, as the files of a run's folder that make it up."""

    files: dict[str, bytes]  # By their names in `MODEL_FILES`.
