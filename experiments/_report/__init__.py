"""The report on one run or a comparison, built from run folders alone."""

from pathlib import Path

from fedroot._files import cannot_write, write_whole
from fedroot.experiments._report.runs import read_study, report_folder


def write_report(folder: Path) -> Path:
    """Write `folder`/report.html, and its plots as PNG and PDF in `folder`/plots.

    `folder` holds one run or a comparison. Returns the page's path.
    """
    from fedroot.experiments._report.page import render
    from fedroot.experiments._report.plots import draw_all

    study = read_study(folder)
    plots = draw_all(study)
    try:
        (folder / "plots").mkdir(exist_ok=True)
    except OSError as error:
        raise cannot_write(folder / "plots", error) from error
    for plot in plots:
        write_whole(folder / "plots" / f"{plot.name}.png", plot.png)
        write_whole(folder / "plots" / f"{plot.name}.pdf", plot.pdf)
    page = folder / "report.html"
    write_whole(page, render(study, plots).encode(errors="backslashreplace"))
    return page
