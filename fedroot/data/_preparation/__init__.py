"""What sites say of their rows, and the one preparation that is agreed from it."""

from typing import TYPE_CHECKING

from fedroot._lazy import front_door

if TYPE_CHECKING:
    from fedroot.data._preparation.agreement import agree, agree_with
    from fedroot.data._preparation.cells import cell_counts, cell_total, small_cells
    from fedroot.data._preparation.codes import columns_with_codes
    from fedroot.data._preparation.index_base import counts_from_one, index_use
    from fedroot.data._preparation.labels import MOST_INFERRED
    from fedroot.data._preparation.layouts import SparseLayout, TableLayout
    from fedroot.data._preparation.magnitudes import Magnitude, contrast, in_other_units, log_sums
    from fedroot.data._preparation.personal import personal_columns, personal_kind
    from fedroot.data._preparation.preparation import Preparation
    from fedroot.data._preparation.questions import QUESTIONS, LocalPanel, Panel, Words
    from fedroot.data._preparation.summary import outline, summarise, withhold, without_numbers

__getattr__ = front_door(__name__)
