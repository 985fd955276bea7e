"""Sites that write their data in other ways get a warning, and sites that merely differ none."""

import numpy as np
import pandas as pd
import pytest

from fedroot.data import DataSpec, agree, read_training, summarise
from tests.data.tables import loaded, write


def study(sites="ABCD", rows=30, seed=0):
    random = np.random.default_rng(seed)
    n = len(sites) * rows
    return pd.DataFrame(
        {
            "site": np.repeat(list(sites), rows),
            "age": random.integers(30, 86, n),
            "weight": random.normal(78, 13, n).round(1),
            "creatinine": random.lognormal(0, 0.4, n).round(2),
            "share": random.integers(1, 99, n),
            "change": random.normal(0, 3, n).round(2),
            "treated": random.integers(0, 2, n),
            "sex": random.choice(["female", "male"], n),
            "smoking": random.choice(["never", "former", "current"], n),
            "y": random.normal(120, 15, n).round(1),
        }
    )


def at(frame, sites, column, change):
    rows = frame.site.isin(list(sites))
    return frame.assign(
        **{column: frame[column].astype(object).mask(rows, frame[column].map(change))}
    )


def warnings_of(tmp_path, frame, **options):
    text = frame.to_csv(index=False)
    return loaded(tmp_path / "a.csv", text, site_column="site", target="y", **options).warnings


CHANGES = {
    "µmol/l": ("creatinine", lambda x: round(x * 88.4), "times larger"),
    "pounds": ("weight", lambda x: round(x * 2.2046), "times larger"),
    "days": ("age", lambda x: x * 365, "times larger"),
    "fractions": ("share", lambda x: x / 100, "times smaller"),
    "signed": ("change", lambda x: round(x * 1000), "times larger"),
    "the target": ("y", lambda x: round(x / 7.5, 1), "times smaller"),
    "1 and 2": ("treated", lambda x: x + 1, "holds 1 and 2, but 0 and 1"),
    "initials": ("sex", lambda x: x[0].upper(), "has 'F', 'M', where other sites have 'female'"),
    "a synonym": ("smoking", lambda x: x.replace("former", "ex"), "has 'ex', where"),
}


@pytest.mark.parametrize("name", CHANGES)
@pytest.mark.parametrize(("sites", "odd"), [("ABC", "B"), ("ABCDEFGH", "H"), ("AB", "B")])
def test_the_site_and_the_column_are_named(tmp_path, name, sites, odd):
    column, change, words = CHANGES[name]
    found = warnings_of(tmp_path, at(study(sites), odd, column, change))
    assert all(f"column '{column}'" in line for line in found)
    assert [line for line in found if line.startswith(f"Site '{odd}'") and words in line]
    assert len(found) == 1 or len(sites) == 2  # Of two sites, either may be the odd one.


@pytest.mark.parametrize("name", ["µmol/l", "fractions", "1 and 2", "initials"])
def test_two_sites_that_share_the_other_way(tmp_path, name):
    column, change, _ = CHANGES[name]
    found = warnings_of(tmp_path, at(study("ABCDE"), "BD", column, change))
    assert {site for site in "ABCDE" for line in found if f"'{site}'" in line[:16]} == {"B", "D"}


def test_percent_signs(tmp_path):
    frame = at(study(), "B", "share", "{}%".format)
    without, signed = [w for w in warnings_of(tmp_path, frame) if w.startswith("Site")]
    assert without.startswith("Sites 'A', 'C', 'D': column 'share' has no percent signs")
    assert signed.startswith("Site 'B'") and "--kind share=percent" in signed
    assert warnings_of(tmp_path, frame, kind=("share=percent",)) == []
    fractions = at(frame, "ACD", "share", lambda x: int(str(x).rstrip("%")) / 100)
    assert not [line for line in warnings_of(tmp_path, fractions) if line.startswith("Site")]


DIFFERENCES = {
    "few of the classes": lambda f: at(
        f.assign(y=f.index % 10), "B", "y", lambda y: [0, 1, 9][y % 3]
    ),
    "children": lambda f: at(
        at(f, "B", "age", lambda x: x // 4 - 5), "B", "weight", lambda x: (x - 35) * 0.7
    ),
    "young adults": lambda f: at(f, "B", "age", lambda x: 18 + x // 8),
    "sicker": lambda f: at(f, "B", "creatinine", lambda x: x * 1.8),
    "not measured": lambda f: at(f, "B", "creatinine", lambda x: None),
    "all treated": lambda f: at(f, "B", "treated", lambda x: 1),
    "men only": lambda f: at(f, "B", "sex", lambda x: "male"),
    "one more category": lambda f: f.assign(
        smoking=f.smoking.mask((f.site == "B") & (f.age > 70), "pipe")
    ),
    "own wards": lambda f: f.assign(ward=f.site + (f.age % 3).astype(str)),
    "a constant per site": lambda f: f.assign(
        beds=f.site.map({"A": 20, "B": 900, "C": 45, "D": 300})
    ),
}


@pytest.mark.parametrize("name", DIFFERENCES)
def test_sites_that_merely_differ(tmp_path, name):
    assert warnings_of(tmp_path, DIFFERENCES[name](study())) == []
    assert masked_warnings(tmp_path, DIFFERENCES[name](study())) == []


@pytest.mark.parametrize(("sites", "rows"), [(2, 8), (3, 200), (40, 4), (150, 1)])
def test_tidy_sites_of_any_size(tmp_path, sites, rows):
    for seed in range(3):
        assert warnings_of(tmp_path, study([f"s{i}" for i in range(sites)], rows, seed)) == []
    assert masked_warnings(tmp_path, study([f"s{i}" for i in range(sites)], rows)) == []


@pytest.mark.parametrize(
    ("file", "site", "target"),
    [
        ("heart_disease_uci.csv", "dataset", "num"),
        ("sites/lung.csv", "inst", "time"),
        ("sites/melanoma.csv", "nation", "deaths"),
        ("sites/melanoma.csv", "region", "deaths"),
        ("sites/medpar.csv", "provnum", "los"),
        ("sites/indo_rct.csv", "site", "outcome"),
        ("sites/contraception.csv", "district", "use"),
        ("sites/auto_claims.csv", "STATE", "PAID"),
    ],
)
def test_real_studies(tmp_path, real_data, file, site, target):
    found = loaded(real_data / file, site_column=site, target=target).warnings
    assert [line for line in found if line.startswith("Site") or "seems to" in line] == []
    assert masked_warnings(tmp_path, pd.read_csv(real_data / file), site, target) == []


def masked_warnings(tmp_path, frame, site="site", target="y"):
    """What the sites say when they have only the sums over all of them."""
    spec = DataSpec("", target=target, site_column=site)
    rows = read_training(write(tmp_path / "a.csv", frame.to_csv(index=False)), spec, one_site=False)
    parts = rows.sites.groups()
    found = agree({k: summarise(rows.take(v), masked=True) for k, v in parts.items()}, spec)
    return [line for line in found.warnings if line.startswith("Site")]


@pytest.mark.parametrize("name", CHANGES)
@pytest.mark.parametrize("sites", ["ABC", "ABCDEFGH"])
def test_under_masking_the_site_finds_it_itself(tmp_path, name, sites):
    column, change, words = CHANGES[name]
    (warning,) = masked_warnings(tmp_path, at(study(sites), "B", column, change))
    assert warning.startswith("Site 'B'") and f"column '{column}'" in warning
    assert words.replace("times", "are far") in warning


def test_percent_signs_under_masking(tmp_path):
    frame = at(study(), "B", "share", "{}%".format)
    assert "Site 'B': column 'share' has percent signs" in "".join(masked_warnings(tmp_path, frame))
    fractions = at(frame, "ACD", "share", lambda x: int(str(x).rstrip("%")) / 100)
    assert masked_warnings(tmp_path, fractions) == []


@pytest.mark.parametrize(
    ("column", "cells", "codes"),
    [
        ("weight", [-999], "-999"),
        ("weight", [9999], "9999"),
        ("weight", [999.9, -99], "-99,999.9"),
        ("change", [-9999], "-9999"),
        ("treated", [99, 98, 99], "98,99"),
        ("treated", [9] * 4, "9"),
        ("age", [-1] * 4, "-1"),
        ("y", [-999], "-999"),
        ("age", [99, 99], None),
        ("change", [-9], None),
        ("weight", [999.5], None),
    ],
)
def test_codes_for_unknown_values(tmp_path, column, cells, codes):
    frame = study()
    frame[column] = cells + frame[column].tolist()[len(cells) :]
    found = warnings_of(tmp_path, frame)
    assert [line.partition("pass ")[2] for line in found] == [
        f"--missing {column}={codes}."
    ] * bool(codes)
    if codes:
        left = warnings_of(tmp_path, frame, missing=(f"{column}={codes}",))
        assert [line for line in left if "dropped 1 row" not in line] == []


@pytest.mark.parametrize("scale", ["standard", "none"])
def test_new_rows_in_another_unit(tmp_path, scale):
    new = study(seed=1)[:3]
    for factor, expected in ((1, 0), (1 / 18, 1)):
        test = write(
            tmp_path / "new.csv", new.assign(weight=new.weight * factor).to_csv(index=False)
        )
        found = warnings_of(tmp_path, study(), test=str(test), scale=scale)
        assert ["column 'weight'" in line and "unit" in line for line in found] == [True] * expected


def libsvm(base, width, seed, unused=None):
    random = np.random.default_rng(seed)
    shares = np.r_[0.7, np.random.default_rng(0).uniform(0.1, 0.9, width - 2), 0.7 * (width < 9)]
    rows = [np.flatnonzero(random.random(width) < shares) for _ in range(40)]
    cells = (" ".join(f"{j + base}:{random.random():.2f}" for j in r if j != unused) for r in rows)
    return "".join(f"{i % 2} {line}\n" for i, line in enumerate(cells))


@pytest.mark.parametrize("width", [4, 100])
@pytest.mark.parametrize(("base", "unused"), [(1, None), (0, None), (0, 0)])
def test_index_bases(tmp_path, width, base, unused):
    """A file that merely lacks feature 0 does not count from 1."""
    first = write(tmp_path / "a.svm", libsvm(0, width, 1))
    second = write(tmp_path / "b.svm", libsvm(base, width, 2, unused))
    assert [line[:8] for line in loaded(tmp_path).warnings] == ["Site 'b'"] * base
    assert any("index base 0" in w for w in loaded(first, test=str(second)).warnings) == base
