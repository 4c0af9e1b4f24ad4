"""A set of results replaces only its own earlier files, and changes whole or not at all."""

import hashlib
import os
import shutil
import signal
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

from korotkoff.errors import KorotkoffError
from korotkoff.io.origin import Origin, short_names
from korotkoff.io.output import check_writable
from korotkoff.io.result_set import ResultSet
from korotkoff.io.tables.load import read_table
from korotkoff.report.figures import new_figure, save_figure


def contents(folder):
    return {str(p.relative_to(folder)): p.is_file() and p.read_bytes() for p in sorted(folder.rglob("*"))}


def visible(folder):
    return {path.name: path.read_text() for path in folder.glob("[!.]*")}


def run(folder, files, command="qkd"):
    with ResultSet(command) as outputs:
        outputs.claim_folder(folder)
        for name, text in files.items():
            outputs.write(folder / name, text)


def test_a_second_run_leaves_its_own_files_and_the_users(tmp_path):
    run(tmp_path, {"a": "1", "b": "1", "c": "1"})
    (tmp_path / "notes").write_text("mine")
    (tmp_path / "c").write_text("edited")
    run(tmp_path, {"a": "2"})
    assert visible(tmp_path) == {"a": "2", "c": "edited", "notes": "mine"}


@pytest.mark.parametrize(
    ("name", "command", "cause"),
    [("notes", "qkd", "not written by"), ("a", "sounds", "korotkoff qkd"), ("b", "qkd", "changed since")],
)
def test_any_other_file_is_refused_and_nothing_changes(tmp_path, name, command, cause):
    run(tmp_path, {"a": "1", "b": "1"})
    (tmp_path / "notes").write_text("mine")
    (tmp_path / "b").write_text("edited")
    before = contents(tmp_path)
    with pytest.raises(KorotkoffError, match=cause):
        run(tmp_path, {"new": "2", name: "2"}, command)
    assert contents(tmp_path) == before


def test_a_file_that_appears_during_the_work_is_kept(tmp_path):
    with pytest.raises(KorotkoffError, match="overwritten"), ResultSet("qkd") as outputs:
        outputs.write(tmp_path / "a", "ours")
        (tmp_path / "a").write_text("mine")
    assert contents(tmp_path) == {"a": b"mine"}


@pytest.mark.parametrize("fault", [KeyboardInterrupt, OSError])
def test_a_fault_at_any_step_of_the_commit_leaves_the_earlier_set(tmp_path, monkeypatch, fault):
    run(tmp_path, {"a": "1", "b": "1"})
    before, replace = contents(tmp_path), os.replace
    for failing in range(7):  # the record is staged, three files move out, and three move in
        calls = iter(range(99))

        def breaking(source, target, calls=calls, failing=failing):
            if next(calls) == failing:
                raise fault
            replace(source, target)

        monkeypatch.setattr(os, "replace", breaking)
        with pytest.raises((KeyboardInterrupt, KorotkoffError)):
            run(tmp_path, {"a": "2", "c": "2"})
        assert contents(tmp_path) == before


def test_ctrl_c_waits_for_a_commit_that_has_begun(tmp_path, monkeypatch):
    run(tmp_path, {"a": "1", "b": "1"})
    replace = os.replace

    def interrupted(source, target):
        if Path(target) == tmp_path / "a":
            signal.raise_signal(signal.SIGINT)
        replace(source, target)

    monkeypatch.setattr(os, "replace", interrupted)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, {"a": "2", "c": "2"})
    signal.signal(signal.SIGINT, before)
    assert visible(tmp_path) == {"a": "2", "c": "2"}


def test_a_run_that_fails_or_writes_nothing_makes_no_folder(tmp_path):
    run(tmp_path / "a/b", {})
    with pytest.raises(KeyboardInterrupt), ResultSet("qkd") as outputs:
        outputs.write(tmp_path / "a/b/c", "1")
        raise KeyboardInterrupt
    assert not contents(tmp_path)


@pytest.mark.parametrize(
    ("first", "second"), [("x.html", "sub/../x.html"), ("x", "x/table.csv"), ("x/t", "x")]
)
def test_two_outputs_of_one_name_are_refused_before_the_work(tmp_path, first, second):
    outputs = ResultSet("merge")
    outputs.claim(tmp_path / first)
    with pytest.raises(KorotkoffError, match="two outputs"):
        outputs.claim(tmp_path / second)


def test_an_input_is_never_replaced_or_removed(tmp_path):
    run(tmp_path, {"a": "1", "b": "1"})
    with ResultSet("qkd") as outputs:
        outputs.reads(tmp_path / "b")
        outputs.claim_folder(tmp_path, "a")
        outputs.write(tmp_path / "a", "2")
        with pytest.raises(KorotkoffError, match="is an input"):
            outputs.write(tmp_path / "b", "2")
    assert visible(tmp_path) == {"a": "2", "b": "1"}


def test_a_folder_that_denies_writing_is_tried_once(tmp_path, monkeypatch):
    """On Windows `os.access` calls such a folder writable, and `tempfile` then tries 2**31 names."""
    tries, mkdir = [], os.mkdir

    def denying(path, *mode):
        if Path(path).parent != tmp_path:
            return mkdir(path, *mode)
        tries.append(path)
        raise PermissionError(13, "Access is denied")

    monkeypatch.setattr(os, "mkdir", denying)
    with pytest.raises(KorotkoffError, match="Access is denied"):
        check_writable(tmp_path)
    assert len(tries) == 1


@pytest.mark.parametrize("name", ["r.csv", "r.xlsx"])
def test_a_table_says_what_made_it_and_its_text_stays_text(tmp_path, name):
    source = tmp_path / "in.csv"
    source.write_text("x")
    for _ in range(2):
        with ResultSet("measure") as outputs:
            outputs.reads(source)
            outputs.write_table(
                pd.DataFrame({"subject": ["=1+1", "007"], "sbp": [120.5, None]}), tmp_path / name
            )
        (tmp_path / f".{name}.korotkoff").unlink()  # it is then known by its content
    table = read_table(tmp_path / name, numeric=("sbp",))
    assert list(table["subject"]) == ["=1+1", "007"] and table["sbp"][0] == 120.5
    assert table["made_by"][0].endswith(" measure")
    assert table["input_sha256"][0] == hashlib.sha256(b"x").hexdigest()
    if name.endswith("xlsx"):
        assert [cell.data_type for cell in openpyxl.load_workbook(tmp_path / name).active[2][:2]] == [
            "s",
            "n",
        ]


def test_files_of_one_name_keep_the_folders_that_tell_them_apart():
    paths = [Path(p) for p in ("/lab/p1/day/a.csv", "/lab/p2/day/a.csv", "/lab/p2/b.csv")]
    assert [short_names(paths)[path] for path in paths] == ["p1/day/a.csv", "p2/day/a.csv", "b.csv"]


def test_full_paths_are_cut_from_a_text_and_units_are_not(tmp_path):
    given = tmp_path / "my study/a.csv"
    text = f"{given}: 3 mmHg/s, 60 /min/m2 and/or {tmp_path}/other/b.csv, https://doi.org/10.1/x"
    shown = Origin("measure", inputs=(given,)).without_paths(text)
    assert shown == "a.csv: 3 mmHg/s, 60 /min/m2 and/or b.csv, https://doi.org/10.1/x"


def test_a_figures_numbers_never_take_the_place_of_a_table_of_the_same_result(tmp_path):
    for _ in range(2):
        with ResultSet("qkd") as outputs:
            outputs.claim_folder(tmp_path, "stages.csv")
            save_figure(new_figure()[0], tmp_path / "stages.svg", outputs=outputs)
            outputs.write(tmp_path / "stages.csv", "table")
            with pytest.raises(KorotkoffError, match="two outputs"):
                outputs.write(tmp_path / "stages_figure.csv", "another")
        assert visible(tmp_path)["stages.csv"] == "table" and len(visible(tmp_path)) == 3


def test_a_figure_shows_no_full_path_and_says_what_made_it(tmp_path):
    figure, axis = new_figure()
    axis.set_title(f"Rest: {tmp_path / 'a.csv'}")
    with ResultSet("qkd") as outputs:
        save_figure(figure, tmp_path / "f.svg", outputs=outputs)
    drawn = (tmp_path / "f.svg").read_text("utf-8")
    assert "Rest: a.csv" in drawn and outputs.origin.made_by in drawn


def test_an_evaluation_of_the_first_release_is_known_as_ours(tmp_path):
    names = "summary.json", "beats.csv", "readings.csv"
    for name in names:
        shutil.copy(Path(__file__).parents[1] / "formats/v1" / name, tmp_path)
    with pytest.raises(KorotkoffError, match="overwritten"):
        run(tmp_path, {"beats.csv": "new"}, "qkd")
    run(tmp_path, dict.fromkeys(names, "new"), "evaluate")
    assert visible(tmp_path) == dict.fromkeys(names, "new")
