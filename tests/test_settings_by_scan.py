import pytest

from benchmarks.datasets import write_dataset
from bids_mrs.io.tissue_table import fractions_for, read_tissue_table
from bids_mrs.messages import InputError
from bids_mrs.settings import make_settings
from bids_mrs.simulate.synthetic import Recipe
from tests.helpers import edit_json, quick

RULES = """
naa_mmol = 7

[[scans]]
match = { site = "north" }
first_echo_ms = 12
constants.water_t2_s = { GM = 0.1 }

[[scans]]
match = { Manufacturer = ["GE", "Philips"], EchoTime = 0.068 }
first_echo_ms = 15

[[scans]]
match = { sub = 3 }
naa_mmol = 9

[[scans]]
match = { site = "nowhere" }
naa_mmol = 1
"""


@pytest.fixture
def study(tmp_path):
    root = write_dataset(tmp_path / "bids", 3, recipe=Recipe(transients=16, snr=40), distinct=3)
    (root / "participants.tsv").write_text("participant_id\tsite\nsub-0001\tNorth\nsub-0002\tnorth\nsub-0003\tsouth\n")
    edit_json(root / "sub-0002/mrs/sub-0002_svs.json", Manufacturer="GE")
    return root


def test_rules_match_columns_sidecars_and_entities(study, tmp_path, capsys):
    (tmp_path / "study.toml").write_text(RULES)
    done = quick(study, "--config-file", tmp_path / "study.toml")
    used = [done.record(f"sub-000{number}")["Settings"] for number in (1, 2, 3)]
    assert [(one["first_echo_ms"], one["naa_mmol"]) for one in used] == [(12, 7), (15, 7), (None, 9)]
    assert [one["constants"]["water_t2_s"] for one in used] == [{"GM": 0.1}, {"GM": 0.1}, {}]
    assert "nowhere" in capsys.readouterr().err


@pytest.mark.parametrize(("change", "cause"), [({"nprocs": 2}, "whole run"), ({"first_ecko": 2}, "no such setting")])
def test_a_bad_rule_is_refused_before_any_scan(change, cause):
    with pytest.raises(InputError, match=cause):
        make_settings({"scans": [{"match": {"site": "a"}, **change}]}, "study.toml")


def test_each_scan_takes_its_row_of_the_tissue_table(study, tmp_path):
    (tmp_path / "tissue.tsv").write_text("participant_id\tGM\tWM\tCSF\nsub-0001\t0.5\t0.4\t0.1\n2\t70\t20\t10\n")
    done = quick(study, "--tissue-table", tmp_path / "tissue.tsv")
    assert [done.record(f"sub-000{number}")["TissueFractions"]["GM"] for number in (1, 2)] == pytest.approx([0.5, 0.7])
    assert done.record("sub-0003")["TissueFractions"] is None and "tissue-row-missing" in done.codes("sub-0003")


def test_the_most_specific_row_wins_and_rivals_are_refused(tmp_path):
    path = tmp_path / "tissue.tsv"
    header = "participant_id\tvoi\tgm\twm\tcsf\n"
    path.write_text(f"{header}01\tn/a\t0.5\t0.4\t0.1\n01\tacc\t0.6\t0.2\t0.2\n")
    assert fractions_for(read_tissue_table(path), {"sub": "01", "voi": "acc"}, path) == pytest.approx((0.6, 0.2, 0.2))
    path.write_text(f"{header}01\tn/a\t0.5\t0.4\t0.1\n01\tn/a\t0.6\t0.2\t0.2\n")
    with pytest.raises(InputError, match="different rows"):
        fractions_for(read_tissue_table(path), {"sub": "01"}, path)
    path.write_text(f"{header}01\tn/a\t0.5\t0.9\t0.1\n")
    with pytest.raises(InputError, match="add up"):
        read_tissue_table(path)
