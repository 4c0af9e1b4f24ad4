"""`korotkoff merge`, against sums done by hand."""

import shutil
from pathlib import Path
from unittest.mock import patch

import pandas as pd
import pytest
from training_runs import refused

from korotkoff.io.tables.manifest import read_manifest
from korotkoff.labelling.merge import merge_labels
from korotkoff.labelling.report.agreement import bland_altman
from korotkoff.labelling.table import read_all_labels
from korotkoff.report.provenance import data_kind
from korotkoff.studies.observers import agreeing_observers

HEADER = "file,deflation,subject,observer,first_sound_s,last_sound_s,sbp,dbp,verdict\n"
ONE = """a.csv,1,007,one,10,20,128.3,80,readable
a.csv,2,007,one,70,80,120,80,readable
b.csv,1,b,one,10,20,130,90,readable
c.csv,1,c,one,10,20,110,70,readable
d.csv,1,d,one,,,,,unreadable
e.csv,1,e,one,10,20,140,95,readable
"""
TWO = """b.csv,,b,two,10,20,130,85.9,Readable
a.csv,2,7,two,70,80,122,81,readable
.\\a.csv,1,7,two,10,20,124.3,84,readable
c.csv,1,c,two,,,,,unreadable
d.csv,1,d,two,,,,,unreadable
"""


@pytest.fixture
def merge(cli, tmp_path):
    """Type these observers' tables and merge them. The walk through the browser covers the page."""

    def run(*flags, **tables):
        for name, rows in tables.items():
            (tmp_path / f"{name}.csv").write_text(HEADER + rows)
        with patch("korotkoff.labelling.report.agreement.write_agreement_page"):
            return cli("merge", tmp_path, "--out", tmp_path / "manifest.csv", *flags)

    return run


def readings(folder):
    rows = read_manifest(folder / "manifest.csv", check_files=False)
    return [(row.name, row.subject, row.repeat, row.sbp, row.dbp) for row in rows]


def test_close_readings_are_averaged_and_all_pairs_count_in_the_agreement(merge, tmp_path):
    result = merge("--json", one=ONE, two=TWO).json[0]
    assert readings(tmp_path) == [("a.csv", "007", "1", 126.3, 82), ("a.csv", "007", "2", 121, 80.5)]
    assert [(Path(left["file"]).name, left["code"]) for left in result["left_out"]] == [
        ("b.csv", "disagreement"),
        ("c.csv", "unreadable"),
        ("d.csv", "unreadable"),
        ("e.csv", "one-observer"),
    ]
    # The SBPs differ by 4, -2 and 0, and the DBPs by -4, -1 and 4.1.
    keys = ("n", "mean", "sd", "within_4_mmhg_percent")
    assert [result["sbp"][key] for key in keys] == pytest.approx([3, 2 / 3, (28 / 3) ** 0.5, 100])
    assert [result["dbp"][key] for key in keys] == pytest.approx([3, -0.3, 16.77**0.5, 200 / 3])
    assert result["pairs"] == 3 and any("'7' and '007'" in note for note in result["notes"])

    printed = " ".join(merge("--keep-single").stdout.split())
    assert "one less two SBP 3 0.67 3.06 100.0 one less two DBP 3 -0.30 4.10 66.7" in printed
    assert "one 130/90, two 130/85.9" in printed and readings(tmp_path)[-1] == ("e.csv", "e", "1", 140, 95)

    between = merge_labels(read_all_labels(tmp_path)[0]).between[0]
    axis = bland_altman(between, data_kind(["constructed"])).axes[0]
    assert axis.collections[0].get_offsets().ravel().tolist() == pytest.approx([126.3, 4, 121, -2, 130, 0])
    assert [label.get_text() for label in axis.texts] == ["0.7", "−5.3", "6.7"]


def test_one_observer_is_allowed_and_said(merge, tmp_path):
    outcome = merge(one=ONE)
    assert "one observer" in outcome.stderr and len(readings(tmp_path)) == 5


@pytest.mark.parametrize(
    ("sbps", "kept"),
    [((120, 121, 124), "abc"), ((120, 130, 121), "ac"), ((120, 124, 127), "bc"), ((120, 121, 130, 131), "")],
)
def test_a_third_observer_settles_a_disagreement(sbps, kept):
    assert "".join(agreeing_observers({n: (sbp, 80) for n, sbp in zip("abcd", sbps, strict=False)})) == kept


@pytest.mark.parametrize(
    ("row", "phrase"),
    [
        ("a.csv,1,q,two,10,20,120,80,readable", "its subject is p or q"),
        ("a.csv,,p,two,70,80,120,80,readable", "do not overlap"),
        ("a.csv,1,p,one,10,20,121,80,readable", "differently in"),
        ("a.csv,1,p,two,10,20,80,120,readable", "two.csv, row 2: the reading is 80/120"),
        ("a.csv,1,p,two,10,20,120,80,fine", "two.csv, row 2: verdict is 'fine'"),
    ],
)
def test_what_cannot_be_merged_says_why(merge, tmp_path, row, phrase):
    refused(merge(one="a.csv,1,p,one,10,20,120,80,readable", two=row), phrase)
    assert not (tmp_path / "manifest.csv").exists()


def test_merging_overwrites_nothing_but_its_own_manifest(merge, cli, tmp_path):
    (tmp_path / "manifest.csv").write_text("file,subject\na.csv,p\n")
    refused(merge(one=ONE), "was not written by `korotkoff merge`")
    refused(cli("merge", tmp_path, "--out", tmp_path / "one.csv"), "is an input")
    refused(
        cli("merge", tmp_path, "--out", tmp_path / "x.html", "--report", tmp_path / "x.html"), "two outputs"
    )
    assert not (tmp_path / "x.html").exists()


@pytest.mark.parametrize("has_record", [True, False])
def test_merging_again_keeps_what_the_user_added(merge, tmp_path, has_record):
    def ages():
        return pd.read_csv(tmp_path / "manifest.csv", dtype=str).fillna("")["age"].tolist()

    merge(one=ONE)
    edited = pd.read_csv(tmp_path / "manifest.csv").assign(age=["061", "62", "35", "47", "58"])
    if not has_record:  # as the first release left it
        (tmp_path / ".manifest.csv.korotkoff").unlink()
        edited = edited.drop(columns=["made_by", "input_sha256"])
    edited[::-1].to_csv(tmp_path / "manifest.csv", sep=";", decimal=",", index=False)

    outcome = merge(two=TWO)
    assert ages() == ["061", "62"] and "3 row(s)" in outcome.stderr and "sbp in 2" in outcome.stderr
    outcome = merge(one=ONE + "f.csv,1,f,one,10,20,140,95,readable", two="")
    assert ages() == ["061", "62", "35", "47", "58", ""] and "1 new row(s) have no age" in outcome.stderr
    assert not (tmp_path / "manifest-set-aside.csv").exists()


def test_two_deflations_of_a_file_are_one_repeat_only_if_a_condition_tells_them_apart(merge, tmp_path):
    for arm, repeats in (("left", ["2", "1"]), ("right", ["2", "2"])):
        (tmp_path / "one.csv").write_text(
            "file,deflation,subject,repeat,sbp,dbp,verdict,arm\n"
            f"a.csv,1,p,2,120,80,readable,left\na.csv,2,p,2,124,82,readable,{arm}\n"
        )
        merge()
        assert [row[2] for row in readings(tmp_path)] == repeats


@pytest.mark.parametrize("form", ["as stored", "semicolons", "workbook"])
def test_a_stored_table_merges_with_its_options(merge, tmp_path, form):
    stored = Path(__file__).parents[1] / "formats/v1/labels.csv"
    if form == "as stored":
        shutil.copy(stored, tmp_path)
    elif form == "semicolons":
        pd.read_csv(stored).to_csv(
            tmp_path / "x.csv", sep=";", decimal=",", encoding="utf-8-sig", index=False
        )
    else:
        pd.read_csv(stored).to_excel(tmp_path / "x.xlsx", index=False)
    assert [left["code"] for left in merge("--json").json[0]["left_out"]] == ["unreadable", "unfinished"]
    plain, stalled = read_manifest(tmp_path / "manifest.csv", check_files=False)
    assert (plain.name, plain.sbp, plain.dbp, plain.extra["arm"]) == ("../raw/s1.dat", 124.1, 83.9, "left")
    options = plain.options
    assert (options.cuff, options.sound, options.rate, options.cuff_scale) == ("2", "3", 4800, 750.06)
    assert (stalled.options.deflation, stalled.extra["last_beat_s"], stalled.extra["assisted"]) == (
        2,
        "76.503",
        "yes",
    )
    assert (stalled.sound_file.name, stalled.sound_offset_s) == ("s2.wav", -1.25)


def test_a_later_format_is_refused(merge, tmp_path):
    (tmp_path / "one.csv").write_text("file,sbp,dbp,verdict,format_version\na.csv,120,80,readable,2\n")
    refused(merge(), "format version 2", "Upgrade")
