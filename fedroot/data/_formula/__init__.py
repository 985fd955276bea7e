"""Formulas: from `y ~ age + C(stage)` to the same design matrix at every site.

`expressions` and `formula` read the text, and `functions` lists all that it may do. A `FormulaSite`
answers the questions of `agree_on_formula`, whose outcome is a `FormulaPreparation`.
"""

from typing import TYPE_CHECKING

from fedroot._lazy import front_door

if TYPE_CHECKING:
    from fedroot.data._formula.agreement import agree_on_formula
    from fedroot.data._formula.design import ALL_ROWS, Design
    from fedroot.data._formula.new_rows import read_for
    from fedroot.data._formula.preparation import FormulaPreparation
    from fedroot.data._formula.questions import FORMULA_QUESTIONS
    from fedroot.data._formula.reading import formula_of
    from fedroot.data._formula.simulation import prepare_formula, read_test, split_table
    from fedroot.data._formula.site import FormulaSite

__getattr__ = front_door(__name__)
