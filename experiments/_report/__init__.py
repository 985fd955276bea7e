"""The table and the report on one run or a comparison, built from their records alone."""

from typing import TYPE_CHECKING

from fedroot._lazy import front_door

if TYPE_CHECKING:
    from fedroot.experiments._report.files import write_report
    from fedroot.experiments._report.model import fit_table
    from fedroot.experiments._report.page import render
    from fedroot.experiments._report.plots import Plot, draw_all
    from fedroot.experiments._report.runs import (
        Series,
        StoredRun,
        Study,
        compared_runs,
        read_run,
        read_study,
        report_folder,
        run_path,
    )
    from fedroot.experiments._report.summary import (
        finals,
        median,
        remarks,
        result_columns,
        scoring_cost,
        trouble,
        tuning_outcome,
    )
    from fedroot.experiments._report.table import held_out_table, model_table, results_table

__getattr__ = front_door(__name__)
