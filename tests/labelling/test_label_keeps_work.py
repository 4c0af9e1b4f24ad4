"""`korotkoff label` loses no reading, and says truly how each was made. The recordings are constructed.

Beat n of a recording, from 0, peaks at n + 0.5 s and 148 - 4n mmHg.
"""

import shutil
from pathlib import Path

import pandas as pd
import pytest
from observing import WEB, command, labelling, mark, save, short_deflation, tasks
from training_runs import refused

from korotkoff.labelling.table import read_labels, write_labels


@pytest.fixture
def study(tmp_path):
    save(tmp_path / "raw/a.npy", short_deflation())
    return tmp_path


def only(address):
    (task,) = tasks(address).values()
    return task["url"]


def table(folder, name="labels/one.csv"):
    return pd.read_csv(folder / name, keep_default_na=False)


def reading(folder):
    return pytest.approx(list(table(folder).loc[0, ["sbp", "dbp"]]), abs=0.4)


def test_a_typed_or_edited_reading_stands_until_marks_replace_it(cli, study):
    (study / "labels").mkdir()
    (study / "labels/one.csv").write_text("file,subject,sbp,dbp,verdict\n../raw/a.npy,p,131,77,readable\n")
    with labelling(cli, *command(study / "raw", study / "labels")) as address:
        url = only(address)
        state = mark(url, "q").json() | {"revision": ""}
        assert state["origin"] == "typed" and "131" not in str(state)
        assert list(table(study).loc[0, ["subject", "sbp", "dbp", "verdict"]]) == ["q", 131, 77, "readable"]
        mark(url, "q", first=6)
        assert reading(study) == [131, 77]
        assert mark(url, "q", first=6, last=16).json()["origin"] is None and reading(study) == [124, 84]
        assert table(study, "labels/history/one.csv")["sbp"].tolist() == [131]
        mark(url, "q")  # as an undo does
        assert reading(study) == [131, 77]

        mark(url, "q", first=6, last=16)
        table(study).assign(dbp=88).to_csv(study / "labels/one.csv", index=False)
        assert mark(url, "r", first=6, last=16).json()["origin"] == "edited" and reading(study) == [124, 88]
        mark(url, "r", first=7, last=16)
        assert reading(study) == [120, 88]
        mark(url, "r", first=7, last=17)
        assert reading(study) == [120, 80]


def test_marks_stay_on_their_beats_when_the_rate_is_corrected(cli, study):
    arguments = command(study / "raw", study / "labels")
    with labelling(cli, *arguments, "--rate", 1600) as address:
        mark(only(address), "p", first=6, last=16)
    assert table(study)["first_sound_s"][0] == pytest.approx(6.5 * 1.25, abs=0.05)
    with labelling(cli, *arguments) as address:
        state = WEB.get(only(address)).json()
        assert (state["origin"], state["status"]) == ("stale", "begun")
        assert mark(only(address), "p", **state["marks"]).json()["status"] == "readable"
    assert reading(study) == [124, 84] and table(study)["first_sound_s"][0] == pytest.approx(6.5, abs=0.05)

    unknown_clock = table(study).drop(columns="rate").assign(first_sound_s=8.1, last_sound_s=20.6)
    unknown_clock.to_csv(study / "labels/one.csv", index=False)
    with labelling(cli, *arguments) as address:
        assert set(WEB.get(only(address)).json()["marks"].values()) == {None}


def test_a_second_look_keeps_the_blind_readings_its_progress_and_the_repeats(cli, study):
    save(study / "raw/a.npy", short_deflation(), short_deflation())
    (study / "m.csv").write_text("file,subject,repeat\nraw/a.npy,p,2\n")
    source, merging = study / "m.csv", ("merge", study / "labels", "--out", study / "out.csv")

    def look(observer, lasts, *flags):
        """Mark the first tasks that are to do. Gives the statuses as they were found."""
        arguments = ("--manifest", *command(source, study / "labels", observer), "--deflation", "all", *flags)
        with labelling(cli, *arguments) as address:
            found = tasks(address).values()
            for task, last in zip([x for x in found if x["status"] == "to do"], lasts, strict=False):
                mark(task["url"], first=6, last=last)
        return [task["status"] for task in found]

    look("one", [16, 16])
    look("two", [13, 14])
    assert look("two", [16], "--left-out") == ["to do", "to do"]
    assert sorted(look("two", [16], "--left-out")) == ["readable", "to do"]
    assert table(study, "labels/history/two.csv")["dbp"].tolist() == pytest.approx([96, 92], abs=0.4)
    assert set(table(study, "labels/two.csv").get("repeat", [""])) == {""}

    result = cli(*merging, "--json").json[0]
    assert (result["dbp"]["mean"], result["dbp"]["within_4_mmhg_percent"]) == (pytest.approx(-10, abs=0.4), 0)
    assert result["after_second_look"]["dbp"]["within_4_mmhg_percent"] == 100
    assert any("looked again at 2 of the 2" in note for note in result["notes"])
    assert table(study, "out.csv")[["repeat", "second_look"]].to_numpy().tolist() == [[1, "yes"], [2, "yes"]]
    page = (study / "out-agreement.html").read_text(encoding="utf-8")
    assert page.index("between observers, blind") < page.index("After a second look")


def test_assisted_says_whether_a_proposal_was_seen_before_the_marks_were_made(cli, study):
    blind = command(study / "raw", study / "labels")
    assisted = (*blind, "--assist", "--checkpoint", "energy")
    with labelling(cli, *blind) as address:
        mark(only(address), "p", first=5, last=15)
    with labelling(cli, *assisted) as address:
        assert mark(only(address), "q", first=5, last=15).json()["proposal"] is None
        mark(only(address), "q", first=5, last=14)
    assert table(study)["assisted"].tolist() == ["no"]
    with labelling(cli, *assisted) as address:
        assert mark(only(address), "q").json()["proposal"]["first"] == 6
        mark(only(address), "q", first=6, last=16)
    assert list(table(study).loc[0, ["assisted", "blind_dbp"]]) == ["yes", pytest.approx(92, abs=0.4)]

    shutil.rmtree(study / "labels")
    with labelling(cli, *assisted) as address:
        WEB.get(only(address))  # seen, and skipped
    with labelling(cli, *blind) as address:
        mark(only(address), "p", first=6, last=16)
    assert table(study)["assisted"].tolist() == ["yes"]


def test_a_subject_is_saved_as_it_is_typed(cli, study):
    shutil.copy(study / "raw/a.npy", study / "raw/b.npy")
    with labelling(cli, *command(study / "raw", study / "labels")) as address:
        one, other = (task["url"] for task in tasks(address).values())
        mark(one, "p001")
        assert mark(other, "p01").json()["other_spellings"] == ["p001"]
        assert mark(one, "p01").json()["other_spellings"] == []
    assert table(study)["subject"].tolist() == ["p01", "p01"]


def test_labels_follow_a_renamed_folder_only_if_their_marks_fit(cli, study):
    for observer in ("one", "two"):
        with labelling(cli, *command(study / "raw", study / "labels", observer)) as address:
            mark(only(address), "p", first=6, last=16)
    (study / "raw").rename(study / "renamed")
    save(study / "another/a.npy", short_deflation(top=170))  # with its beats at the same times
    for folder, status, phrase in (
        ("another", "to do", "raw/a.npy"),
        ("renamed", "readable", "raw to renamed"),
    ):
        with labelling(cli, *command(study / folder, study / "labels")) as address:
            listing = WEB.get(f"{address}tasks").json()
        assert listing["tasks"][0]["status"] == status and phrase in listing["notes"][0]
    assert cli("merge", study / "labels", "--out", study / "m.csv", "--report", study / "m.svg").status == 0
    assert list(table(study, "m.csv").loc[0, ["file", "observers"]]) == ["renamed/a.npy", "one + two"]


def test_a_table_with_only_its_header_holds_no_labels(cli, study):
    header = "file,subject,observer,sbp,dbp,verdict\n"
    (study / "one.csv").write_text(header)
    refused(cli("merge", study, "--out", study / "m.csv"), "no labels yet")
    with labelling(cli, *command(study / "raw", study)) as address:
        assert mark(only(address), "p", first=6, last=16).json()["status"] == "readable"
        (study / "one.csv").write_text(header)
        assert tasks(address)["a.npy"]["status"] == "to do"


@pytest.mark.parametrize("name", ["labels.csv", "labels-second-look.csv"])
def test_a_stored_table_is_written_back_with_every_cell(tmp_path, name):
    stored = Path(__file__).parents[1] / "formats/v1" / name
    shutil.copy(stored, tmp_path)
    write_labels(read_labels(tmp_path / name), tmp_path / name)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / name), pd.read_csv(stored), check_like=True)
