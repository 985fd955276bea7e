"""`fedroot predict`."""

import io
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fedroot._cli.console import say
from fedroot._errors import InputError

if TYPE_CHECKING:
    from fedroot._saved_model import Predictions, SavedModel

_MOST_SITES_SHOWN = 30


def register(app: typer.Typer) -> None:
    app.command()(predict)


def predict(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The run's folder.")],
    source: Annotated[str, typer.Argument(metavar="DATA", help="The file of new rows.")],
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The CSV file to write, in place of standard output."),
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace --out.")] = False,
) -> None:
    """Predict new rows with a run's model, and score them if they have the target.

    DIR is the folder of a run. DATA is a file with the model's columns, in any order.
    """
    from fedroot.data import find_files

    if out and os.path.isdir(out):
        raise InputError(f"{out} is a folder. Give --out the name of a CSV file.")
    if out and os.path.isfile(out):
        if os.path.exists(source) and out.samefile(source):
            raise InputError(f"{out} is the data to predict. Choose another --out.")
        if not overwrite:
            raise InputError(f"{out} exists. Choose another --out, or pass --overwrite.")
    saved = _load(folder)
    first, *others = find_files(source, []).values()
    if others:
        raise InputError(f"{source} holds {len(others) + 1} data files. Predict one at a time.")
    predictions = saved.predict(first)
    for line in (*predictions.notes, *(f"Warning: {text}" for text in predictions.warnings)):
        say(line)
    _write(predictions, out)
    if predictions.scores:
        _say_scores(predictions.scores)


def _load(folder: Path) -> "SavedModel":
    from fedroot._saved_model import SavedModel
    from fedroot.server import RunFolder

    runs = sorted(path.parent for path in folder.glob("*/run.json"))
    if runs and not (folder / "run.json").exists():
        raise InputError(f"{folder} is a folder of runs. Give one of them, such as {runs[0]}.")
    record = RunFolder(folder).read_record()
    status = record.get("status")
    if status == "diverged":
        raise InputError(f"The run in {folder} diverged, so it has no model. Run it again.")
    saved = SavedModel.load(folder, record)
    if status not in ("finished", "converged"):
        say(f"Warning: the run in {folder} is {status}, so its model is not final.")
    return saved


def _write(predictions: "Predictions", out: Path | None) -> None:
    from fedroot._saved_model import encode_csv
    from fedroot._store import cannot_write, write_whole
    from fedroot.data import counted, write_rows

    text = io.StringIO()
    write_rows(text, predictions.table())
    if out is None:
        if isinstance(sys.stdout, io.TextIOWrapper):  # The same bytes on every system.
            sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace", newline="")
        print(text.getvalue(), end="", flush=True)
        return
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        if out.exists() and not out.is_file():  # a pipe or a device cannot be replaced
            out.write_bytes(encode_csv(text.getvalue()))
        else:
            write_whole(out, encode_csv(text.getvalue()))
    except OSError as error:
        raise cannot_write(out, error) from error
    say(f"Wrote {counted(len(predictions.columns['row']), 'prediction')} to {out}.")


def _say_scores(scores: dict[str, Any]) -> None:
    from fedroot.data import counted

    def line(rows: int, **metrics: float) -> str:
        figures = ", ".join(f"{name} {value:.4g}" for name, value in metrics.items())
        return f"{figures} on {counted(rows, 'row')}"

    overall = dict(scores["overall"])
    auc = overall.pop("auc", None)
    say(f"Score: {line(scores['rows'], **overall)}")
    sites = list(scores["clients"].items())
    for name, own in sites[:_MOST_SITES_SHOWN]:
        say(f"  {name}: {line(**own)}")
    if len(sites) > _MOST_SITES_SHOWN:
        say(f"  and {counted(len(sites) - _MOST_SITES_SHOWN, 'more site')}")
    if auc is not None:
        say(f"AUC: {auc:.4g}")
