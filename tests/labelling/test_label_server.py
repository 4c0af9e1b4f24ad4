"""`korotkoff label`, as its page sees it."""

import base64
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import soundfile
from observing import WEB, command, labelling, mark, save, short_deflation, tasks
from training_runs import refused
from visits import CUFF_HZ, visit

from korotkoff import find_pulses
from korotkoff.io.tables.manifest import read_manifest
from korotkoff.labelling.marks import MarkableBeats, Marks, with_marks
from korotkoff.labelling.subjects import one_spelling, subject_in, subject_pattern
from korotkoff.labelling.table import Label
from korotkoff.learn.dataset import label_by_reading


@pytest.fixture(scope="module")
def raw(tmp_path_factory):
    folder = tmp_path_factory.mktemp("raw")
    save(folder / "once.npy", short_deflation())
    save(folder / "twice.npy", short_deflation(), short_deflation(top=158))
    return folder


@pytest.mark.parametrize("fall_mmhg", [3.1, 0.3, 0.04, 0.003, None])
def test_training_labels_exactly_the_marked_beats(fall_mmhg):
    """None is a cuff that stalls and creeps up, where no two pressures can bound the beats."""
    rng = np.random.default_rng(0)
    needed_times = 0
    for _ in range(60):
        falls = rng.choice([4, -0.05, 0.0], 30) if fall_mmhg is None else fall_mmhg * rng.uniform(0.5, 1, 30)
        cuff_mmhg, beat_s = (140 - np.cumsum(falls)).round(rng.choice([4, 12])), np.arange(30) * 0.4 + 1
        first, last = int(rng.integers(0, 5)), int(rng.integers(20, 28))
        beats = MarkableBeats(beat_s, cuff_mmhg, slice(2, 30))
        label = with_marks(Label(None, 1, "", ""), Marks(first, last), beats)
        reference = {name: value for name, value in vars(label).items() if isinstance(value, float)}
        labels, notes = label_by_reading(reference, beat_s, cuff_mmhg)
        assert (np.flatnonzero(labels).tolist(), notes) == (list(range(first + 2, last + 3)), [])
        assert [label.sbp, label.dbp] == pytest.approx(cuff_mmhg[[first + 2, last + 2]], abs=0.11)
        needed_times += label.first_beat_s is not None
    assert bool(needed_times) == (fall_mmhg is None)


def test_every_deflation_is_labelled_and_reaches_the_manifest(cli, raw, tmp_path):
    with labelling(cli, *command(raw, tmp_path)) as address:
        assert sorted(tasks(address)) == ["once.npy", "twice.npy (deflation 2 of 2)"]
    arguments = (*command(raw, tmp_path), "--deflation", "all")
    with labelling(cli, *arguments) as address:
        found = tasks(address)
        mark(found["once.npy"]["url"], "P 07", first=2, last=9)
        answer = mark(found["twice.npy (deflation 1 of 2)"]["url"], "p7", first=3, last=9).json()
        assert (answer["subject"], answer["other_spellings"]) == ("p7", ["P 07"])
    with labelling(cli, *arguments) as address:
        (left,) = (task for task in tasks(address).values() if task["status"] == "to do")
        assert WEB.get(left["url"]).json()["subject"] == "p7"
        mark(left["url"], "P 07", first=4, last=9)
    assert cli("merge", tmp_path, "--out", tmp_path / "m.csv").status == 0
    rows = read_manifest(tmp_path / "m.csv")
    assert [(row.repeat, row.options.deflation) for row in rows] == [("1", 1), ("2", 1), ("3", 2)]
    for row, first in zip(rows, (2, 3, 4), strict=True):
        cuff_mmhg = find_pulses(row.read().cuff).cuff_mmhg
        assert np.flatnonzero((cuff_mmhg <= row.sbp) & (cuff_mmhg >= row.dbp)).tolist() == [*range(first, 10)]

    with labelling(cli, *arguments, "--cuff-offset", 5, "--subject-pattern", "{subject}.npy") as address:
        assert {task["status"] for task in tasks(address).values()} == {"begun"}  # their pressures are stale
    assert sorted(pd.read_csv(tmp_path / "one.csv")["subject"]) == ["once", "twice", "twice"]


def test_each_deflation_may_have_a_sound_file_of_its_own(cli, tmp_path):
    first, second = visit(150, 95, seed=1), visit(seed=2)
    (first + second).save_cuff(tmp_path / "cuff.csv")
    second.save_sound(tmp_path / "phone.wav", 0)
    text = f"file,subject,rate,deflation,sound_file,sound_offset_s\ncuff.csv,a,{CUFF_HZ},2,phone.wav,auto"
    (tmp_path / "m.csv").write_text(text)
    with labelling(cli, "--manifest", tmp_path / "m.csv", "--observer", "one", "--out", tmp_path) as address:
        view = WEB.get(tasks(address)["cuff.csv (deflation 2 of 2)"]["url"] + "/view").json()
    assert view["span_s"][0] == pytest.approx(len(first.cuff) / CUFF_HZ, abs=0.1)


def test_the_page_gets_the_same_whatever_the_pressures_and_the_other_marks(cli, raw, tmp_path):
    def answers(offset, sbp):
        (tmp_path / "m.csv").write_text(f"file,subject,sbp,dbp,arm\n{raw / 'once.npy'},a,{sbp},80,left\n")
        arguments = (*command(tmp_path / "m.csv", tmp_path / "labels"), "--cuff-offset", offset)
        with labelling(cli, "--manifest", *arguments) as address:
            url = next(iter(tasks(address).values()))["url"]
            got = [WEB.get(path).json() for path in (f"{address}tasks", url, f"{url}/view")]
            got.append(mark(url, first=3, last=9).json() | {"revision": ""})
        return got

    blind = answers(0, 120)
    assert pd.read_csv(tmp_path / "labels/one.csv")["arm"].tolist() == ["left"]
    theirs = pd.read_csv(tmp_path / "labels/one.csv").assign(observer="two")
    theirs.to_csv(tmp_path / "labels/two.csv", index=False)
    (tmp_path / "labels/one.csv").unlink()
    assert answers(30, 150) == blind
    assert set(blind[2]) == {"sound", "span_s", "home_s", "beats"} and set(blind[2]["beats"][0]) == {"time_s"}


def test_assistance_proposes_marks_puts_the_least_sure_first_and_is_recorded(cli, tmp_path):
    for name, loudness in (("clear", 30), ("silent", 0), ("clear too", 40)):
        save(tmp_path / f"raw/{name}.npy", short_deflation(loudness=loudness))
    arguments = command(tmp_path / "raw", tmp_path)
    with labelling(cli, *arguments) as address:
        assert next(iter(tasks(address))) != "silent.npy"
    with labelling(cli, *arguments, "--assist", "--checkpoint", "energy") as address:
        found = tasks(address)
        assert next(iter(found)) == "silent.npy"
        proposal = WEB.get(found["clear.npy"]["url"]).json()["proposal"]
        mark(found["clear.npy"]["url"], first=proposal["first"], last=proposal["last"])
    row = pd.read_csv(tmp_path / "one.csv").iloc[0]
    assert [row["sbp"], row["dbp"], row["assisted"]] == [
        pytest.approx(124, abs=0.4),
        pytest.approx(84, abs=0.4),
        "yes",
    ]
    with labelling(cli, *arguments) as address:
        mark(tasks(address)["clear.npy"]["url"], first=1, last=9)
    assert pd.read_csv(tmp_path / "one.csv")["assisted"].tolist() == ["yes"]  # what was seen stays seen


def test_a_sound_alone_has_beats_throughout_and_no_pressures(cli, tmp_path):
    sound = short_deflation(top=210, bottom=20).sound
    soundfile.write(tmp_path / "a.wav", sound.samples / 50, 2000)
    with labelling(cli, tmp_path / "a.wav", "--observer", "one", "--out", tmp_path / "labels") as address:
        url = tasks(address)["a.wav"]["url"]
        view = WEB.get(f"{url}/view").json()
        assert [beat["time_s"] for beat in view["beats"]] == pytest.approx(np.arange(48) + 0.45, abs=0.2)
        assert len(base64.b64decode(view["sound"]["samples"])) == 2 * len(sound.samples)
        mark(url, "a", first=21, last=31)
    refused(cli("merge", tmp_path / "labels", "--out", tmp_path / "m.csv"), "a.wav", "no cuff trace")


def test_the_server_answers_only_its_own_page_and_overwrites_nothing_unseen(cli, raw, tmp_path):
    with labelling(cli, *command(raw / "once.npy", tmp_path)) as address:
        url, root = tasks(address)["once.npy"]["url"], address.rsplit("/", 2)[0]
        assert root.startswith("http://127.0.0.1:")
        for place, headers, status in (
            (url, {"Origin": root}, 200),
            (f"{root}/", {}, 403),
            (f"{root}/tasks", {}, 403),
            (f"{address[:-2]}/tasks", {}, 403),
            (url, {"Host": "example.org"}, 403),
            (url, {"Origin": "http://example.org"}, 403),
            (url, {"Origin": "null"}, 403),
            (f"{address}tasks/7/view", {}, 404),
            (f"{address}tasks/..%2Ftwice.npy/view", {}, 404),
        ):
            assert WEB.get(place, headers=headers).status_code == status, (place, headers)
        assert "default-src 'self'" in WEB.get(address).headers["content-security-policy"]
        for marks in (
            {"first": -1},
            {"last": 99},
            {"first": 5, "last": 5},
            {"first": 5, "last": 2},
            {"first": 1.5},
        ):
            assert mark(url, **marks).status_code == 422
        assert WEB.put(url, content="[]").status_code == mark(url, sbp=120).status_code == 400
        assert not (tmp_path / "one.csv").exists()

        mark(url, revision="", serial=2, first=2, last=9)
        assert mark(url, revision="", serial=1, first=2).json()["marks"]["last"] == 9  # it arrived late
        assert mark(url, revision="", tab="another", first=5).status_code == 409
        edited = pd.read_csv(tmp_path / "one.csv").assign(subject="typed", remark="kept")
        edited.to_csv(tmp_path / "one.csv", sep=";", decimal=",", index=False)
        assert mark(url, revision="", serial=3, first=3).status_code == 409
        assert mark(url, "typed", serial=4, first=3, last=9).json()["status"] == "readable"
    assert pd.read_csv(tmp_path / "one.csv")["remark"].tolist() == ["kept"]


def test_a_killed_server_has_lost_nothing_and_never_loaded_torch(cli, raw, tmp_path):
    (tmp_path / "torch.py").write_text("raise ImportError")  # found first, as the command runs here
    arguments = command(raw / "once.npy", tmp_path)
    line = [sys.executable, "-m", "korotkoff", "label", *map(str, arguments), "--no-browser"]
    with subprocess.Popen(line, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as process:
        try:
            first_address = process.stdout.readline().strip()
            mark(tasks(first_address)["once.npy"]["url"], first=4).raise_for_status()
        finally:
            process.kill()
    with labelling(cli, *arguments) as address:
        assert WEB.get(tasks(address)["once.npy"]["url"]).json()["marks"]["first"] == 4
        assert address.split("/")[3] != first_address.split("/")[3]
        port = address.split(":")[2].split("/")[0]
        refused(cli("label", *arguments, "--port", port), f"port {port}")
    shutil.copy(tmp_path / "one.csv", tmp_path / "two.csv")
    refused(cli("label", *command(raw, tmp_path, "two")), "holds the marks of one")
    refused(cli("label", *command(raw, tmp_path, "One")), "letter case")
    refused(cli("label", *command(raw, tmp_path, "../one")), "cannot name a file")
    refused(cli("label", *arguments, "--subject-pattern", "x{subject}"), "fits no recording")
    refused(cli("label", *arguments[1:]), "a folder or a manifest")


@pytest.mark.parametrize(
    ("pattern", "name", "subject"),
    [
        ("{subject}_*", "day 1/p07_left_2.csv", "p07"),
        ("{subject}_", "p07_left_2.csv", "p07"),
        ("{subject}/*", "p07/visit/1.csv", "p07"),
        ("*-{subject}", "2024-p07.dat.gz", "p07"),
        ("{subject}_*", "p07.csv", ""),
        (r"p\d+", "arm_p07_2.csv", "p07"),
        (r"(a|b)_(?P<subject>\d+)", "b_12_2.csv", "12"),
        (r"^(.+)_\d", "p_07_2.csv", "p_07"),
    ],
)
def test_a_pattern_finds_the_subject(pattern, name, subject):
    assert subject_in(name, subject_pattern(pattern)) == subject


def test_only_spellings_of_one_name_become_one_subject():
    spelt, notes = one_spelling(["P 007", "p7", "p-07", "7", "007", "p70", "1-11", "11-1", "ab c", "A bc"])
    assert sorted(set(spelt.values())) == ["", "007", "1-11", "11-1", "A bc", "P 007", "p70"]
    assert len(notes) == 4
