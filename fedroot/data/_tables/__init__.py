"""Making sense of a table: where it starts and ends, what its cells hold, and their roles."""

from typing import TYPE_CHECKING

from fedroot._lazy import front_door

if TYPE_CHECKING:
    from fedroot.data._tables.cells import TEXT, as_names, first_padded, is_number, parse
    from fedroot.data._tables.columns import find_columns, names_to_drop, no_such_column
    from fedroot.data._tables.declared import declare
    from fedroot.data._tables.header import Record, to_sheet, without_footer
    from fedroot.data._tables.roles import repeated, select, training_rows

__getattr__ = front_door(__name__)
