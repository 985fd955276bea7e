"""The report and the table, from run folders with known numbers."""

import base64
import math
import os
import re
import shlex
import shutil
import subprocess
from html.parser import HTMLParser

import matplotlib
import numpy as np
import pytest
from rich.cells import cell_len

from fedroot._errors import InputError
from fedroot.experiments._report import plots, summary, table, write_report
from fedroot.experiments._report.curves import curve
from fedroot.experiments._report.runs import read_study, run_path
from fedroot.server._storage.folder import REPORT_FILES, RunFolder

NASTY = "</title></pre><script>alert(1)</script>\"'><img src=//x> $a^$ {{ 7 * 7 }} &amp;"


def write_run(path, residuals, status="finished", seed=0, scale=1, columns=None, **fields):
    """A run that sends 1,000 bytes a round, times `scale`."""
    path.mkdir(parents=True, exist_ok=True)
    options = {"strategy": "fedog", "seed": seed, "rounds": 4} | fields.pop("options", {})
    RunFolder(path).write_record({"status": status, "options": options, **fields})
    rows = [
        {"round": k, "residual": value, "objective": math.nan, "bytes_up": 600 * scale * (k + 1)}
        | {"bytes_down": 400 * scale * (k + 1), "seconds": 0.5 * k}
        | {name: values[k] for name, values in (columns or {}).items()}
        for k, value in enumerate(residuals)
    ]
    if rows:
        RunFolder(path).write_history(rows)


def write_seeds(folder, *runs):
    plan = {"strategies": ["fedog"], "seeds": list(range(len(runs))), "left_out": {}}
    for seed, (residuals, status) in enumerate(runs):
        path = run_path(folder, "fedog", seed, 0)
        write_run(path, residuals, status, seed, comparison=plan, message=f"It is {status}.")
    return read_study(folder)


class Page(HTMLParser):
    """The tags, attributes and text that a browser would find."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.texts = [], [], []
        self.feed(path.read_text("utf-8"))
        self.text = " ".join(self.texts)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes += attributes

    def handle_data(self, data):
        self.texts += [data.strip()] * bool(data.strip())


def full_run(folder, text):
    scores = {"rows": 3, "accuracy": 2 / 3}
    write_run(
        folder,
        [1, 0.1, 1e-3, 1e-5, 1e-7],
        columns={"objective": [5, 4, 3, 2, 1], "test_accuracy": [0.1, 0.2, 0.3, 0.5, 2 / 3]},
        options={"data": {"source": text, "drop": [text]}, "parameters": {"eta": 0.125}},
        parameters={"eta": 0.125, "lam": 1 / 3},
        command=["fedroot", "run", text],
        clients=[{"name": text, "rows": 4, "labels": [1, 3]}],
        held_out={"rows": 3, "overall": {"accuracy": 2 / 3}, "clients": {text: scores}},
        classes=[text, "b"],
        **dict.fromkeys(("message", "reason"), text),
        notes=[text],
    )
    return write_report(folder)


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return full_run(tmp_path_factory.mktemp("plain"), "plain")


@pytest.fixture(scope="module")
def nasty(tmp_path_factory):
    return full_run(tmp_path_factory.mktemp("nasty"), NASTY + "w" * 200)


def test_the_page_holds_its_plots_and_refers_to_nothing(plain):
    page, folder = Page(plain), plain.parent
    links = [value for name, value in page.attributes if name in ("src", "href", "srcset")]
    images = {base64.b64decode(link.removeprefix("data:image/png;base64,")) for link in links}
    assert images == {path.read_bytes() for path in folder.glob("plots/*.png")} and len(images) == 5
    assert not re.search(r"url\(|@import", plain.read_text()) and "script" not in page.tags
    assert all(path.read_bytes().startswith(b"%PDF") for path in folder.glob("plots/*.pdf"))
    assert {plain, *folder.glob("plots/*")} == {
        p for name in REPORT_FILES for p in folder.glob(name)
    }


def test_the_page_gives_the_runs_figures(plain):
    page = Page(plain)
    assert "FedOG 4 1.00e-07 1 66.67% 5 kB 2.00" in page.text
    assert "FedOG 2 3 kB 3 4 kB 4 5 kB" in page.text
    assert "eta = 0.125 set lam = 0.3333" in page.text
    assert {("title", "plain: 1"), ("title", "b: 3"), ("style", "flex:3")} <= set(page.attributes)


def test_users_text_stays_text(plain, nasty):
    page, text = Page(nasty), NASTY + "w" * 200
    assert page.tags == Page(plain).tags
    assert page.texts.count(text) == Page(plain).texts.count("plain") >= 4
    [command] = (each for each in page.texts if each.startswith("fedroot run"))
    assert shlex.split(command) == ["fedroot", "run", text]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("source", "shown"), [("a$^$b", "a$^$b"), ("東京\n\udcff", "")])
def test_any_name_can_be_drawn_whatever_the_users_settings(source, shown, tmp_path):
    write_run(tmp_path, [1, 0.5], options={"data": {"source": source}})
    with matplotlib.rc_context({"text.usetex": True}):
        write_report(tmp_path)
    figure = plots.draw(read_study(tmp_path), "round", "residual", "Title")
    assert [text.get_text() for text in figure.texts] == ["Title", shown]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("residuals", "status", "words"),
    [
        ([], "running", "in the set-up"),
        ([1], "interrupted", "0/4"),
        ([0.0], "converged", "0.00e+00"),
        ([1, math.nan, math.nan, 1e-3, math.nan], "incomplete", "4/4 - 5 kB"),
        ([1, math.nan, 1e-3, math.nan], "interrupted", "residual was 1.00e-03, in round 2."),
        ([1, 1e5, math.inf], "diverged", "2 diverged"),
    ],
)
def test_a_bare_or_broken_run_has_a_report(residuals, status, words, tmp_path):
    write_run(tmp_path, residuals, status)
    page = Page(write_report(tmp_path))
    assert words in page.text and not re.search(r"\b(nan|None|inf|objective|accuracy)\b", page.text)
    assert page.tags.count("img") == 3 * bool(residuals)


def test_a_deployed_run_shows_its_scoring_and_the_sites_it_lost(tmp_path):
    spent, place = {"rounds": 2, "bytes": 1500}, {"left_out": ["north"]}
    write_run(tmp_path, [1, 0.5], evaluations=spent, deployment=place, clients=[{"name": "south"}])
    text = Page(write_report(tmp_path)).text
    assert "2 more rounds and 1.5 kB" in text and "without the rows of 'north'" in text


def test_a_certificate_is_called_one(tmp_path):
    write_run(tmp_path, [1, 0.5], residual_kind="certificate")
    page = Page(write_report(tmp_path))
    assert "residual" not in page.text and ("alt", "Certificate against bytes") in page.attributes


def test_a_diverged_seed_is_the_worst_and_an_interrupted_one_does_not_count(tmp_path):
    study = write_seeds(
        tmp_path,
        ([1, 0.1, 0.01, 0.001], "finished"),
        ([1, 0.3, 0.2, 0.1], "finished"),
        ([1, 1e11], "diverged"),
        ([1, 1e-9], "interrupted"),
    )
    [series] = study.series
    assert summary.results(study)[1][0][1] == summary.Cell("1.00e-01", "1.00e-03", "diverged")
    assert summary.milestone(series, 1e-2, "round") == summary.Cell("never", "2", "never")
    line = curve(series, "bytes", "residual")
    assert line.x.tolist() == [1000, 2000, 3000, 4000] and line.blow_ups == [2000]
    assert line.median.tolist() == [1, 0.3, 0.2, 0.1] and line.low.tolist() == [1, 0.1, 0.01, 0.001]
    figure = plots.draw(study, "round", "residual", "")
    assert figure.legends[0].get_texts()[0].get_text() == "FedOG, 1 of 4 diverged"
    assert figure.axes[0].get_ylim()[1] < 1e4
    text = Page(write_report(tmp_path)).text
    assert "Seed 2: It is diverged." in text and "It is not in the medians." in text


def test_a_seed_that_reached_its_tolerance_stays_in_the_median(tmp_path):
    runs = [([1, 1e-6], "converged"), ([1, 0.1, 1e-7], "converged"), ([1, 1, 1, 1], "finished")]
    [series] = write_seeds(tmp_path, *runs).series
    assert curve(series, "round", "residual").median.tolist() == [1, 0.1, 1e-6, 1e-6]


def test_a_long_run_is_thinned_between_its_true_ends(tmp_path):
    write_run(tmp_path, 1 / np.arange(1, 5002))
    line = curve(read_study(tmp_path).series[0], "round", "residual")
    assert len(line.x) <= 1000 and (line.x[0], line.x[-1]) == (0, 5000)
    np.testing.assert_allclose(line.median, 1 / (1 + line.x))


def test_the_widest_tables_fit_80_columns(tmp_path):
    names = [f"{number}\x1b[2J\n" + "東京" * 50 for number in range(25)]
    clients = {name: {"rows": 10**6, "accuracy": 1.0} for name in names}
    write_run(
        tmp_path,
        [1, 1.234e-100],
        "interrupted",
        scale=61728,
        columns={"objective": [0, -1.234567e100], "test_accuracy": [1, 1], "seconds": [0, 123456]},
        options={"strategy": "scaffold", "rounds": 10**10},
        residual_kind="certificate",
        held_out={"rows": 25 * 10**6, "overall": {"accuracy": 1.0}, "clients": clients},
    )
    study = read_study(tmp_path)
    lines = f"{table.results_table(study)}\n{table.held_out_table(study)}".splitlines()
    assert max(map(cell_len, lines)) <= 80 and all(line.isprintable() for line in lines)
    assert lines[1].startswith("scaffold ") and lines[-1] == "  and 5 more in the report"


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [("history.csv", "round\nx\n", "damaged"), ("run.json", '{"format": 99}', "Upgrade")],
)
def test_a_folder_that_cannot_be_read_is_refused(name, text, words, tmp_path):
    write_run(tmp_path, [1])
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=words):
        write_report(tmp_path)


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium")
def test_in_a_browser_the_plots_load_and_nothing_overflows(nasty, tmp_path):
    frames = "".join(f'<iframe src="{nasty.as_uri()}" width={w}></iframe>' for w in (320, 1400))
    (tmp_path / "frames.html").write_text(
        frames
        + """<script>onload = () => document.title = [0, 1].map(i => frames[i].document).map(d =>
        [[...d.images].filter(image => image.naturalWidth).length,
         [d.documentElement, ...d.querySelectorAll(".scroll")]
         .filter(box => box.scrollWidth > box.clientWidth).length]).join(" ")</script>"""
    )
    flags = ["headless", "no-first-run", "allow-file-access-from-files", "dump-dom"]
    flags += [f"disable-{name}" for name in ("gpu", "quic", "sync", "component-update")]
    flags += ["disable-background-networking", "host-resolver-rules=MAP * ~NOTFOUND"]
    flags += [f"user-data-dir={tmp_path / 'profile'}"]
    flags += ["no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = ["chromium", *(f"--{flag}" for flag in flags), (tmp_path / "frames.html").as_uri()]
    page = subprocess.run(command, capture_output=True, text=True, timeout=120).stdout
    assert "<title>5,0 5,0</title>" in page
