"""A site's rules, its operator's approval, its log and its preview."""

import io
import json
import re
from contextlib import redirect_stdout
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from fedroot._errors import InputError
from fedroot.clients import Approvals, Policy, audit_entries, check_site
from fedroot.clients._site.policy import STRICT
from fedroot.server._deploy.hosting.folders import SiteFolder
from tests.command import fedroot, record
from tests.conftest import ROOT
from tests.deploy.helpers import solution

PEOPLE = [f"{a} {b}" for a in ("Ada", "Noor", "Li") for b in ("Okafor", "Lindqvist", "Marsh")]


@pytest.fixture
def net(net):
    return net.enrol()


def output(*arguments):
    with redirect_stdout(io.StringIO()) as out:
        assert fedroot(*arguments) == 0
    return out.getvalue()


def edit(file, change):
    frame = pd.read_csv(file, dtype=object)
    change(frame)
    frame.to_csv(file, index=False)


def put(column, value, rows):
    def change(frame):
        frame.loc[: rows - 1, column] = value

    return change


def add_names(net):
    for file in net.files.values():
        edit(file, lambda frame: frame.insert(0, "patient", np.resize(PEOPLE, len(frame))))


def features(net):
    return list(pd.read_csv(net.out / "weights.csv").feature)


@pytest.mark.parametrize("policy", [Policy(), STRICT, Policy(withheld_columns=['a "b"\\', "é"])])
def test_a_written_policy_reads_back(tmp_path, policy):
    (tmp_path / "policy.toml").write_text(policy.to_toml())
    assert Policy.read(tmp_path).data_rules() == policy.data_rules()


def test_a_sites_stored_files_open():
    site = ROOT / "tests" / "stored" / "format-2" / "site"
    policy = Policy.read(site)
    assert (policy.fewest_rows, policy.withheld_columns) == (10, ["name"])
    (proposal,) = Approvals(site).all()
    assert (proposal.decision, proposal.plan.in_words()["Target"]) == ("approved", "'ill'")
    assert [entry["request"] for entry in audit_entries(site)][1:3] == ["Propose", "Outline"]


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("format = 1\nfewest_row = 5", "Did you mean fewest_rows"),
        ("format = 1\nfewest_rows = '5'", "fewest_rows must be a whole number"),
        ("format = 1\nfewest_rows = true", "fewest_rows must be a whole number"),
        ("format = 1\nmost_categories = nan", "a positive number"),
        ("format = 1\nrequire_masking = 'no'", "true or false"),
        ("format = 1\nwithheld_columns = 'name'", "a list of names"),
        ("format = 1\nfewest_rows =", "not TOML"),
        ("format = 2", "Upgrade fedroot"),
        ("", "format = 1"),
    ],
)
def test_a_slip_in_the_policy_is_an_error(tmp_path, text, said):
    (tmp_path / "policy.toml").write_text(text)
    with pytest.raises(InputError, match=said):
        Policy.read(tmp_path)


@pytest.mark.parametrize(
    ("rules", "said"),
    [
        ({"require_masking": True}, "Add --secure"),
        ({"fewest_rows": 41}, "fewer than 41 rows"),
        ({"most_unknowns_per_row": 0.2}, "9 unknowns"),
        ({"withheld_columns": ["ILL"]}, "withholds 'ill', which is the target"),
        ({"allowed_columns": ["a"]}, "withholds 'ill', which is the target"),
        ({"most_categories": 1}, "more than 1 classes"),
    ],
)
def test_a_rule_stops_the_run_before_any_round(net, rules, said):
    net.rule("a", **rules)
    status, message = net.run(net.options())
    assert (status, message[:9]) == ("failed", "Site 'a':")
    assert said in message
    assert "Describe" not in [verb for _, verb, *_ in net.sent]
    assert not net.out.exists()


@pytest.mark.parametrize(
    "rules",
    [
        {"withheld_columns": ["Patient"]},
        {"most_categories": 8},
        {"allowed_columns": ["a", "b", "c", "ward", "ill"]},
    ],
)
def test_a_withheld_column_stays_and_the_server_is_told(net, rules):
    add_names(net)
    net.rule("b", **rules)
    assert net.run(net.options())[0] == "finished"
    assert "Okafor" not in repr([reply for name, *_, reply in net.sent if name == "b"])
    assert not [name for name in features(net) if name.startswith("patient")]
    assert "(site 'b') withholds. The answer differs" in net.remarks


def test_a_site_with_no_policy_is_warned_before_names_leave(net, capsys):
    add_names(net)
    (net.root / "a" / "policy.toml").unlink(missing_ok=True)
    no_policy, names = check_site(net.root / "a")
    assert "has no policy.toml" in no_policy and "'patient' seems to hold people's names" in names
    assert net.run(net.options())[0] == "finished"
    log = capsys.readouterr().out
    assert 0 < log.index("people's names") < log.index("Outline: sent")
    net.rule("a", withheld_columns=["patinet"])
    with pytest.raises(InputError, match="withholds 'patinet', but"):
        check_site(net.root / "a")


def test_a_rare_category_is_not_named_but_is_used_if_others_name_it(net):
    edit(net.files["a"], put("ward", "own1", 2))
    edit(net.files["c c"], put("ward", "isolation", 4))
    net.rule(strict=True)
    assert net.run(net.options("newton", secure=True))[0] == "finished"
    assert "own1" not in repr([reply for name, *_, reply in net.sent if name == "a"])
    assert "isolation" not in repr(net.sent)
    assert re.findall(r"Site '(.*?)': some cells of 'ward'.*answer differs", net.remarks) == ["c c"]
    ours = solution(net.out)
    net.rule()
    edit(net.files["c c"], put("ward", None, 4))
    net.run(net.options("newton"), overwrite=True)
    np.testing.assert_allclose(ours, solution(net.out), rtol=0, atol=1e-9)


def test_rows_of_a_class_that_nobody_names_are_left_out(net):
    edit(net.files["a"], put("ill", "unsure", 3))
    net.rule(fewest_per_category=5)
    assert net.run(net.options())[0] == "finished"
    assert record(net.out)["clients"][0]["rows"] == 37
    assert "differs from the pooled one" in record(net.out)["notes"][-1]


@pytest.mark.parametrize(("usual", "rare"), [(0, 1), (1, 0), (1, 2), (None, 37.5)])
def test_the_rule_on_cells_counts_the_group_only_under_masking(net, usual, rare):
    def with_rare_rows(counts):
        for file, count in zip(net.files.values(), counts, strict=True):
            edit(file, put("c", usual, 100))
            edit(file, put("c", rare + np.arange(count) * (usual is None) / 7, count))

    net.rule("a", fewest_per_cell=5)
    with_rare_rows([2, 2, 2])
    assert "5 rows of this site stand apart in 'c'" in net.run(net.options())[1]
    assert net.run(net.options(secure=True))[0] == "finished"
    with_rare_rows([2, 2, 0])
    assert "5 rows of its group stand apart in 'c'" in net.run(net.options(secure=True))[1]


def test_a_stricter_policy_holds_in_a_run_that_is_under_way(net):
    net.before = lambda name, verb, k: k == 3 and net.rule("a", fewest_rows=50)
    status, message = net.run(net.options(rounds=30))
    assert status == "incomplete" and "fewest_rows" in message
    assert all("fault" in reply for name, _, k, reply in net.sent if name == "a" and k >= 3)


def test_no_path_and_no_cell_is_in_a_refusal(net, capsys):
    edit(net.files["b"], put("a", 4.711e200, 1))
    message = net.run(net.options())[1]
    assert message.startswith("Site 'b': b.csv, line 2, column 'a': a cell is beyond")
    assert "4.711" in capsys.readouterr().out
    assert "line …," in net.run(net.options(secure=True))[1]


def test_the_servers_names_cannot_make_a_row_the_header(net):
    add_names(net)
    for file in net.files.values():
        edit(file, put("ward", "east", 1))
    options = net.options(data={"site_column": "east"})
    status, message = net.run(replace(options, data=replace(options.data, target="Ada Okafor")))
    assert (status, message.count("has no column 'Ada Okafor'")) == ("failed", 3)
    assert pd.read_csv(net.files["a"], dtype=str).a[0] not in repr(net.sent)


def decide_when_asked(net, *options):
    """Play the operator of the site a, who decides once the server has asked twice."""
    shown = []

    def operator(name, verb, k):
        if [r.get("fault") for who, *_, r in net.sent if who == "a"][-2:] == ["waiting"] * 2:
            listed = output("deploy", "approve", net.root / "a")
            for key in re.findall(r"^Run (\w+)", listed, re.MULTILINE):
                shown.append(listed)
                output("deploy", "approve", net.root / "a", key, *options)

    net.after = operator
    return shown


def test_nothing_leaves_before_a_run_is_approved(net):
    net.rule("a", approve_runs=True)
    shown = decide_when_asked(net)
    assert net.run(net.options())[0] == "finished"
    assert "Waiting for site 'a'" in net.remarks
    assert [verb for name, verb, *_ in net.sent if name == "a"][:4] == ["Propose"] * 3 + ["Outline"]
    assert [e["request"] for e in audit_entries(net.root / "a")][:3] == ["Propose"] * 2 + [
        "Outline"
    ]
    assert all(part in shown[0] for part in ("'ill'", "'acfeddr'", "'a', 'b', 'c c'", "unmasked"))
    assert net.resume(rounds=8)[0] == "finished" and len(shown) == 1
    net.run(net.options(), overwrite=True)
    assert len(shown) == 2


def test_a_change_of_roster_needs_approval_again(net):
    net.rule("a", approve_roster=True)
    shown = decide_when_asked(net)
    net.run(net.options())
    net.run(net.options("newton"), overwrite=True)
    assert len(shown) == 1
    assert net.resume(without=["b"], rounds=9)[0] == "finished"
    assert re.search(r"No longer there: +'b'", shown[1])


def test_a_run_can_be_declined_also_when_under_way(net):
    net.rule("a", approve_runs=True)
    decide_when_asked(net, "--decline")
    assert net.run(net.options()) == ("failed", "Site 'a': Its operator has declined this run.")
    decide_when_asked(net)
    approvals = Approvals(net.root / "a")
    net.before = lambda name, verb, k: k == 2 and approvals.decide(approvals.all()[-1], "declined")
    assert "declined" in net.run(net.options(rounds=30))[1]


def test_the_log_has_every_reply_and_the_preview_has_the_same_words(net):
    net.rule(strict=True)
    net.run(net.options(secure=True))
    sent = [(verb, reply) for name, verb, _, reply in net.sent if name == "a"]
    entries = list(audit_entries(net.root / "a"))
    assert [(e["request"], {*e["sent"], "ticket"}) for e in entries] == [(v, {*r}) for v, r in sent]
    words = dict(sent)["Outline"]["words"]
    assert entries[1]["sent"]["words"] == words
    assert f"{len(sent)} requests" in output("deploy", "audit", net.root / "a")
    assert "masked numbers" in output("deploy", "audit", net.root / "a", net.id[:6])
    shown = output("deploy", "preview", net.root / "a", "--target", "ill")
    assert f"words: {json.dumps(json.loads(words)['features']['words'])}" in shown
    assert "rows: 40" in shown


def test_what_cannot_be_logged_does_not_leave(net):
    (net.root / "a" / "audit.jsonl").mkdir()
    assert "Cannot write audit.jsonl" in net.run(net.options())[1]
    assert [reply["fault"] for name, *_, reply in net.sent if name == "a"] == ["refused"]


def test_a_site_receives_a_model_that_predicts_and_no_other_sites_size(net):
    net.run(net.options())
    model = net.root / "a" / "models" / net.id
    assert output("predict", model, net.files["a"]) == output("predict", net.out, net.files["a"])
    assert "c c" not in "".join(file.read_text() for file in model.glob("*.json"))


def test_a_run_picks_one_of_several_data_sets(net):
    for name, file in net.files.items():
        (half := file.with_suffix(".txt")).write_text(
            "".join(file.read_text().splitlines(True)[:21])
        )
        SiteFolder(net.root / name).update(data={"all": str(file), "half": str(half)})
    for wrong in (None, str(net.files["a"])):
        assert "offers the data sets 'all', 'half'" in net.run(net.options(), dataset=wrong)[1]
    net.run(net.options(), dataset="half")
    assert [client["rows"] for client in record(net.out)["clients"]] == [20, 20, 20]
