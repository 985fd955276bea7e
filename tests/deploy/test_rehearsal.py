import subprocess
import sys
from dataclasses import replace

import numpy as np
import psutil
import pytest

from fedroot import InputError
from fedroot.data import DataSpec, agree, load, read_site, summarise
from fedroot.server._deploy.hosting.rehearsal import site_files
from tests.command import fedroot as here
from tests.command import record
from tests.data.tables import dense
from tests.deploy.helpers import solution, write_sites

ROWS = '"A/B";"a;b";1,5;1\nC;c;2,25;0\n"A/B";c;;0\nC;"a;b";4,0;1\n;c;5,0;1\n'
TABLE = "site;note;x;y\n" + 2 * ROWS
FILES = {
    "table.csv": (TABLE, {"site_column": "site", "target": "y"}),
    "bare.csv": ("".join(f"{i / 7},{i * i % 5}.5,{i % 2}\n" for i in range(12)), {"target": "3"}),
    "rows.svm": ("".join(f"{(-1) ** i} 1:{i / 7} {2 + i % 3}:1\n" for i in range(12)), {}),
}


@pytest.mark.parametrize("source", [*FILES, "breast-cancer", "diabetes"])
def test_the_sites_files_hold_the_simulated_clients(tmp_path, source):
    text, options = FILES.get(source, (None, {"partition": "label"}))
    if text:
        (source := tmp_path / source).write_text(text)
    spec = DataSpec(str(source), clients=None if "site_column" in options else 3, **options)
    files, site_spec = site_files(spec, tmp_path)
    raws = {name: read_site(file, site_spec) for name, file in files.items()}
    agreed = agree({name: summarise(raw) for name, raw in raws.items()}, site_spec)
    simulated = load(spec)
    assert sorted(files) == [shard.name for shard in simulated.shards]
    assert agreed.classes == simulated.preparation.classes
    for expected in simulated.shards:
        shard = agreed.apply(raws[expected.name], expected.name)
        ours, theirs = (np.column_stack([dense(each.X), each.y]) for each in (shard, expected))
        np.testing.assert_allclose(np.sort(ours, axis=0), np.sort(theirs, axis=0), atol=1e-12)


def test_bad_splits_are_refused(tmp_path):
    write_sites(tmp_path / "data", {"a": 5, "b": 5})
    with pytest.raises(InputError, match="its own 2 sites"):
        site_files(DataSpec(str(tmp_path / "data"), clients=3), tmp_path)
    with pytest.raises(InputError, match="too many"):
        site_files(replace(DataSpec("breast-cancer"), clients=100), tmp_path)


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ("rehearse nowhere.csv --out o", "no such file"),
        ("rehearse breast-cancer --fraction 2 --out o", "--fraction"),
        ("submit d/server --out o", "'b' has no key yet"),
        ("submit d/server --without c --out o", "no site 'c'"),
        ("submit d/server --without a --without b --out o", "No site is left"),
        ("submit d/server --without b --patience 0 --out o", "--patience"),
        ("submit d/server --without b --out o", "not running"),
        ("submit d/sites/a --out o", "is a site's folder"),
        ("submit d/server --without b --problem logit --out o", "Unknown problem 'logit'"),
        ("start d/sites/a --data x.csv --data y.csv", "need a name each"),
        ("status d/server", "not running"),
        ("start d/sites/a", "--data FILE"),
        ("start d/sites/a --data d", "Is a directory"),
        ("start d/sites/b --data d", "keygen"),
        ("start d/server --data d", "holds no data"),
        ("admit d/server b d/sites/a/site.key", "private key"),
        ("init localhost a --out d/server/ca.crt/x", "Cannot write"),
    ],
)
def test_mistakes_get_one_line_and_status_2(tmp_path, monkeypatch, capsys, arguments, said):
    from fedroot._cli import main

    monkeypatch.chdir(tmp_path)
    for command, status in (("init localhost a b --own-key b --out d", 0), (arguments, 2)):
        with pytest.raises(SystemExit) as ended:
            main(["deploy", *command.split()])
        assert ended.value.code == status
    assert said in capsys.readouterr().err.splitlines()[-1]
    assert not (tmp_path / "o").exists()


def test_a_round_at_a_site_imports_nothing_heavy():
    code = """
import sys, numpy as np
import fedroot.clients._site.app, fedroot.clients.acfeddr, fedroot.clients.newton
from fedroot._models import build
G = build("logistic", features=2, classes=2, l1=0.1, l2=0.1, seed=0).operator(np.eye(2), [0, 1], 1)
G(np.zeros(3)), G.jacobian(np.zeros(3)), G.resolvent(np.zeros(3), 1.0)
print(*{"scipy", "pandas", "pyarrow", "sklearn", "torch", "ray", "matplotlib"} & {*sys.modules})
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == []


@pytest.mark.slow
@pytest.mark.timeout(1200)
def test_a_rehearsal_runs_resumes_and_leaves_nothing(tmp_path, monkeypatch):
    scratch, out = tmp_path / "scratch", tmp_path / "out"
    scratch.mkdir()
    monkeypatch.setenv("TMPDIR", str(scratch))
    monkeypatch.setattr("tempfile.tempdir", str(scratch))
    options = ["breast-cancer", "--clients", "2", "--strategy", "newton", "--l2", "1"]
    for command in (
        ["deploy", "rehearse", *options, "--rounds", "2", "--score-every", "3", "--out", out],
        ["resume", out, "--rounds", "20", "--tol", "1e-10"],
    ):
        assert here(*command) == 0
        assert list(scratch.iterdir()) == []
        processes = psutil.process_iter(["environ"], ad_value={})
        homes = [(each.info["environ"] or {}).get("FLWR_HOME", "") for each in processes]
        assert [home for home in homes if home.startswith(str(scratch))] == []
    assert record(out)["status"] == "converged"
    assert record(out)["last"]["round"] > 2
    local = ["--tol", 1e-12, "--engine", "local", "--out", tmp_path / "local"]
    assert here("run", *options, *local) == 0
    np.testing.assert_allclose(solution(out), solution(tmp_path / "local"), rtol=0, atol=1e-9)
