"""Writing the report and its plots into a folder."""

from pathlib import Path

from fedroot._store import cannot_write, write_whole
from fedroot.experiments._report import page, plots
from fedroot.experiments._report.runs import Study, read_study


def write_report(folder: Path, study: Study | None = None) -> Path:
    """Write `folder`/report.html, and its plots as PNG and PDF in `folder`/plots.

    By default the study is the run or the comparison that `folder` holds. Returns the page's path.
    """
    study = study or read_study(folder)
    drawn = plots.draw_all(study)
    try:
        (folder / "plots").mkdir(exist_ok=True)
    except OSError as error:
        raise cannot_write(folder / "plots", error) from error
    for plot in drawn:
        write_whole(folder / "plots" / f"{plot.name}.png", plot.png)
        write_whole(folder / "plots" / f"{plot.name}.pdf", plot.pdf)
    path = folder / "report.html"
    write_whole(path, page.render(study, drawn).encode(errors="backslashreplace"))
    return path
