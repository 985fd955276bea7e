"""Data for experiments: `read` gives arrays, and `partition` deals their rows out to clients.

Inside fedroot, `load` prepares a simulation with the steps that a deployment takes one site at a
time: `read_site`, `summarise`, `agree` and `Preparation.apply`. Only words and sums leave a site.

Only the names in `__all__` are public. The others are here for fedroot's own packages.
"""

from typing import TYPE_CHECKING

from fedroot._lazy import front_door

if TYPE_CHECKING:
    from fedroot.data._dataset import Dataset, declared_values, read
    from fedroot.data._folder import ClientFiles
    from fedroot.data._formats import at_hand, find_files, read_file
    from fedroot.data._formula import (
        ALL_ROWS,
        FORMULA_QUESTIONS,
        Design,
        FormulaPreparation,
        FormulaSite,
        agree_on_formula,
        formula_of,
        read_for,
        split_table,
    )
    from fedroot.data._loading import (
        AnyPreparation,
        FederatedData,
        has_classes,
        load,
        load_formula,
        preparation_from_json,
    )
    from fedroot.data._new_rows import known_labels, read_new
    from fedroot.data._partition import named_partition, partition
    from fedroot.data._preparation import (
        QUESTIONS,
        LocalPanel,
        Preparation,
        Words,
        agree,
        agree_with,
        cell_counts,
        cell_total,
        outline,
        personal_columns,
        small_cells,
        summarise,
        withhold,
        without_numbers,
    )
    from fedroot.data._reading import own_header, read_site, read_training, split_off
    from fedroot.data._rows import Rows, Shard, Sheet
    from fedroot.data._safe_csv import write_rows
    from fedroot.data._spec import DataSpec
    from fedroot.data._text import counted, fold, listing, quote

__all__ = ["Dataset", "partition", "read"]
__getattr__ = front_door(__name__)
