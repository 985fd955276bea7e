"""Deployed runs under masking, judged by what crosses the wire."""

import json
import re
import shutil
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fedroot._wire import roster_fingerprint
from fedroot.problems import Logistic
from tests.command import record
from tests.deploy.helpers import history, simulate, solution, write_sites
from tests.deploy.network import pooled_root

IN_WORDS = {"Propose", "Outline", "CompareFigures", "Confirm", "Deliver", "mask.offer"}


def preparation(out):
    return json.loads((out / "preparation.json").read_text())


def masked(net, strategy="newton", data=(), **more):
    return net.options(strategy, data, secure=True, **{"rounds": 30, "tol": 1e-11} | more)


@pytest.mark.parametrize("strategy", ["newton", "acfeddr", "fedavg"])
def test_the_answer_is_the_plain_one_and_no_sites_number_leaves(net, strategy):
    net.enrol().rule(strict=True)
    options = masked(net, strategy, {"test_fraction": 0.2}, rounds=8, tol=None)
    assert net.run(options)[0] == "finished"
    plain = simulate(replace(options, secure=False), net.root / "plain")
    assert_allclose(solution(net.out), solution(plain), rtol=0, atol=1e-9)
    for name in ("accuracy", "test_accuracy", "objective"):
        assert history(net.out)[-1][name] == pytest.approx(history(plain)[-1][name], abs=1e-9)
    ours, theirs = record(net.out), record(plain)
    binned, exact = (each["held_out"]["overall"].pop("auc") for each in (ours, theirs))
    assert binned == pytest.approx(exact, abs=2e-3)  # One pair of rows may share a bin.
    assert ours["held_out"]["overall"] == pytest.approx(theirs["held_out"]["overall"])
    assert ours["held_out"]["clients"] == {}
    assert ours["clients"] == [{"name": name} for name in net.files]
    assert preparation(net.out)["rows"] == {"": sum(preparation(plain)["rows"].values())}
    for _, verb, _, reply in net.sent:
        values = [value for key, value in reply.items() if key != "ticket"]
        if verb not in IN_WORDS:  # Uniform words of 32 bits are hardly ever near 0 or 2^32.
            (words,) = values
            assert words.dtype == np.uint32
            assert np.mean((words < 2**8) | (words > 2**32 - 2**8)) < 0.2
        elif verb != "mask.offer":
            assert all(isinstance(value, str) for value in values)


def test_a_sites_words_do_not_depend_on_its_counts(net):
    """With each row twice, and dropped rows on other lines, a site says the very same."""
    said = []
    head, *rows = net.enrol().files["b"].read_text().splitlines()
    for lines in [*rows, "1,2,3,north,"], ["1,2,3,north,", *rows, *rows, "1,2,3,south,"]:
        net.files["b"].write_text("\n".join([head, *lines]))
        net.sent.clear()
        assert net.run(masked(net, rounds=1), overwrite=True)[0] == "finished"
        said += [r["words"] for name, verb, _, r in net.sent if (name, verb) == ("b", "Outline")]
    assert "dropped some rows" in said[0]
    assert said[0] == said[1]


@pytest.mark.parametrize(("centre", "spread"), [(1.7e12, 3), (0, 1e-25), (5e40, 1e38), (-7, 1e-9)])
def test_pooled_means_and_spreads_keep_their_digits(net, centre, spread):
    values = centre + spread * np.random.default_rng(0).normal(size=(3, 20))
    for file, own in zip(net.enrol().files.values(), values.tolist(), strict=True):
        file.write_text("x,ill\n" + "".join(f"{x!r},{i % 2}\n" for i, x in enumerate(own)))
    assert net.run(masked(net, rounds=1))[0] == "finished"
    (column,) = preparation(net.out)["table"]["columns"]
    exact = np.vectorize(Fraction)(values.ravel())
    assert column["centre"] == pytest.approx(float(exact.mean()), rel=1e-15, abs=1e-15 * spread)
    # A site's own mean is rounded to the last bit of its numbers.
    slack = 1e-14 + np.spacing(abs(centre)) / spread
    assert column["spread"] == pytest.approx(float(exact.var()) ** 0.5, rel=slack, abs=0)


@pytest.mark.parametrize("fault", ["lost reply", "killed", "lost disk"])
@pytest.mark.parametrize("when", ["SumDeviations", "Prepare", "Confirm", 2])
def test_faults_leave_the_masked_root_alone(net, fault, when):
    struck = []

    def strike(name, verb, k):
        if name != "b" or when not in (verb, k) or struck:
            return None
        struck.append(verb)
        if fault != "lost reply":
            net.restart()
        if fault == "lost disk":
            shutil.rmtree(net.root / "b" / "runs")
        return "lose"

    net.enrol().after = strike
    assert net.run(masked(net))[0] == "converged"
    assert struck
    assert_allclose(solution(net.out), pooled_root(net, net.files), rtol=0, atol=1e-9)


def test_only_whole_groups_can_be_left_out(net):
    net.enrol(write_sites(net.root / "six", dict.fromkeys("uvwxyz", 30)))
    assert net.run(masked(net, rounds=2))[0] == "finished"
    order = net.order
    status, message = net.resume(without=["u"], rounds=30)
    assert (status, "'u', 'w', 'y' mask together" in message) == ("failed", True)
    net.order = order
    assert net.resume(without=["u", "w", "y"], rounds=30)[0] == "converged"


@pytest.mark.parametrize(
    ("sites", "advice"),
    [("uvw", "again."), ("uvwxyz", "go on with --without u --without w --without y.")],
)
def test_the_advice_on_a_lost_site_is_one_that_masking_allows(net, sites, advice):
    net.enrol(write_sites(net.root / "more", dict.fromkeys(sites, 30)))
    net.before = lambda name, verb, k: (name, k) == ("u", 1) and net.rule("u", fewest_rows=99)
    assert net.run(masked(net))[1].endswith(advice)


def test_a_site_with_another_unit_says_so_without_the_ratio(net):
    rng = np.random.default_rng(0)
    for file, unit in zip(net.enrol().files.values(), (1, 18, 1), strict=True):
        lines = (f"{unit * rng.lognormal(1.7, 0.15)},{i % 2}\n" for i in range(40))
        file.write_text("glucose,ill\n" + "".join(lines))
    net.run(masked(net, rounds=1))
    assert re.findall(r"Warning: (.*?)\.", net.remarks) == [
        "Site 'b': the numbers in column 'glucose' are far larger than at other sites"
    ]


def test_a_site_in_a_masked_run_gives_no_number_in_the_clear(net):
    net.enrol().run(masked(net, rounds=1))
    site = net.site("a")
    numeric = [r for name, r in net.asked if name == "a" and "mask" in r]
    assert {"CountCells", "Prepare", "Evaluate"} < {request["verb"] for request in numeric}
    for request in numeric:
        bare = {key: value for key, value in request.items() if not key.startswith("mask")}
        assert "its own numbers" in site(bare)["detail"]


@pytest.mark.parametrize("secure", [False, True])
def test_an_operators_own_error_stays_at_the_site(net, monkeypatch, capsys, secure):
    def fail(self, x):
        raise ValueError("bad row: Okafor, 71")

    monkeypatch.setattr(Logistic, "jacobian", fail)
    message = net.enrol().run(replace(masked(net), secure=secure))[1]
    assert "its Jacobian raised ValueError" in message
    assert "Okafor" not in repr(net.sent) and "Okafor" in capsys.readouterr().out


def test_a_site_masks_only_with_the_roster_that_it_accepted(net, capsys):
    net.enrol().run(masked(net, rounds=1))
    assert capsys.readouterr().out.count(roster_fingerprint(net.roster)) == 3
    offer = next(r for name, r in net.asked if (name, r["verb"]) == ("a", "mask.offer"))
    other = json.loads(offer["roster"])
    other["d"] = other.pop("b")
    assert "other sites" in net.site("a")(offer | {"roster": json.dumps(other)})["detail"]
