"""The benchmark runs and reports. How fast anything is, is for the benchmark to say."""

import re

import pytest

from fedroot.experiments._benchmarks import CASES, LONG_CASES
from fedroot.experiments._benchmarks.harness import Finding
from tests.command import fedroot


def test_a_missed_target_is_reported_as_missed():
    assert Finding("", "", 8.0, "", least=8).met and Finding("", "", 1.2, "", most=1.3).met
    assert not Finding("", "", 7.9, "", least=8).met and not Finding("", "", 1.4, "", most=1.3).met


@pytest.mark.parametrize(
    "case",
    [
        case if case == "bare-loop" else pytest.param(case, marks=pytest.mark.slow)
        for case in CASES
        if case not in LONG_CASES  # They share their code with many-clients and large-data.
    ],
)
def test_each_case_gives_rows_with_figures(case, capsys):
    assert fedroot("benchmark", case, "--quick") == 0
    rows = capsys.readouterr().out.splitlines()[2:]
    assert rows and all(
        re.search(r"\| -?[\d.,]+ [^|]+\| [≤≥] [\d.]+ \| (yes|no) \|$", r) for r in rows
    )


def test_an_unknown_case_is_refused(capsys):
    assert fedroot("benchmark", "spares") == 2
    assert "Did you mean sparse" in capsys.readouterr().err
