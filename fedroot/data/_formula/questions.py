"""The two messages by which sites agree on a formula. `FormulaSite` has their steps."""

import json
from functools import cached_property

from fedroot._types import Array
from fedroot.data._formula.design import Design
from fedroot.data._formula.site import FormulaSite
from fedroot.data._preparation import Words
from fedroot.messages import Query, Reply


class _AboutDesign:
    step: str
    design: str

    @cached_property
    def so_far(self) -> Design:
        return Design(**json.loads(self.design))


class FormulaWords(_AboutDesign, Query[Words]):
    """The kinds of the formula's columns, the levels of its categories, or the event times."""

    step: str
    design: str  # JSON

    def answer(self, site: FormulaSite) -> Words:
        return Words(words=json.dumps(site.words(self.step, self.so_far)))


class DesignSums(Reply):
    sums: dict[str, Array]  # Each has a first axis of length 1, so that none is a bare number.


class FormulaSums(_AboutDesign, Query[DesignSums]):
    """Counts of rows, and sums of the design's columns and of their products."""

    step: str
    design: str  # JSON

    def answer(self, site: FormulaSite) -> DesignSums:
        sums = site.sums(self.step, self.so_far)
        return DesignSums(sums={key: value[None] for key, value in sums.items()})


FORMULA_QUESTIONS = (FormulaWords, FormulaSums)
