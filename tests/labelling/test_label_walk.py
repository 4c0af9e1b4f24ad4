"""From a folder of recordings to a reading by one's own model, through two observers in a real Chromium."""

from pathlib import Path
from unittest.mock import ANY

import httpx
import numpy as np
import pandas as pd
import pytest
from browser import chromium, press, wait_for
from observing import FALL, OPTIONS, TOP_MMHG, WEB, command, labelling, save, short_deflation
from selenium.webdriver import ActionChains, Keys
from training_runs import TINY

MARKUP = "<img src=x onerror=document.title='ran'>"
SOUNDS = {"a_1.npy": (6.5, 16.5), "b_1.npy": (4.5, 15.5), "c_1.npy": (7.5, 18.5), "d_1.npy": (5.5, 14.5)}


@pytest.fixture(scope="module")
def browser():
    with chromium() as chrome:
        yield chrome


def settle(browser, condition="true"):
    wait_for(browser, f"listing && !opening && !unanswered && ({condition})")


def go_to(browser, time_s):
    """The keys that lead from the selected beat to the one at `time_s`."""
    beat_s, at = browser.execute_script("return [viewer.beats.map(beat => beat.time_s), viewer.selected]")
    steps = int(np.abs(np.array(beat_s) - time_s).argmin()) - at
    key, (fives, ones) = Keys.RIGHT if steps > 0 else Keys.LEFT, divmod(abs(steps), 5)
    return [Keys.SHIFT, *[key] * fives, Keys.NULL, *[key] * ones]


def type_keys(browser, *keys):
    """As at a keyboard: each key goes to whatever has the focus by then."""
    ActionChains(browser, duration=0).send_keys(*keys).perform()


def text(browser, name):
    return browser.find_element("id", name).text


def observe(browser, address, marks):
    browser.get(address)
    seen = [""]
    for _ in marks:
        settle(browser, f"current && current.name !== {seen[-1]!r}")
        seen.append(text(browser, "name"))
        for time_s, key in zip(marks[seen[-1]], "fl", strict=True):
            press(browser, *go_to(browser, time_s), key)
        press(browser, Keys.ENTER)
    settle(browser, "!current")
    assert text(browser, "name") == "All done"
    browser.get("about:blank")  # an open page would go on asking the stopped server for its list
    return seen[1:]


def test_from_a_folder_to_a_reading_by_the_final_model(browser, cli, tmp_path):
    raw, labels, manifest = tmp_path / "raw", tmp_path / "labels", tmp_path / "study/manifest.csv"
    for name, (first_s, last_s) in SOUNDS.items():
        sbp, dbp = TOP_MMHG - FALL * first_s + 2, TOP_MMHG - FALL * last_s - 2
        save(raw / name, short_deflation(sbp=sbp, dbp=dbp))
    start = (raw, *OPTIONS, "--subject-pattern", "{subject}_*", "--out", labels, "--observer")
    orders = []
    for observer, slip in (("one", {}), ("two", {"b_1.npy": (4.5, 12.5)})):
        with labelling(cli, *start, observer) as address:
            orders.append(observe(browser, address, SOUNDS | slip))
    assert orders[0] != orders[1]

    merged = cli("merge", labels, "--out", manifest, "--data", "constructed", "--json").json[0]
    assert (merged["recordings"], merged["pairs"]) == (3, 4)
    assert [left["file"] for left in merged["left_out"]] == [str(raw / "b_1.npy")]
    assert merged["dbp"]["mean"] == pytest.approx(-3 * FALL / 4, abs=0.2)
    assert "data:image/png" in (tmp_path / "study/manifest-agreement.html").read_text(encoding="utf-8")
    with labelling(cli, *start, "two", "--left-out") as address:
        observe(browser, address, {"b_1.npy": SOUNDS["b_1.npy"]})
    (labels / "one.csv").rename(labels / "first.csv")  # the column names the observer
    assert "4 of the 4" in cli("merge", labels, "--out", manifest, "--data", "constructed").stdout
    assert browser.get_log("browser") == []

    sizes = [item for item in TINY if item.startswith("model.")]
    run = ("experiment=smoke", f"root={tmp_path}", f"data.manifest={manifest}", "data.folds=2", *sizes)
    for step in (("train", *run, "fold=0"), ("evaluate", *run), ("train", *run, "fold=final")):
        outcome = cli(*step)
        assert outcome.status == 0, outcome.stderr
    beats = pd.read_csv(tmp_path / "results/smoke/beats.csv")
    assert beats["subject"].nunique() == 2
    for subject, own in beats.groupby("subject"):
        first_s, last_s = SOUNDS[f"{subject}_1.npy"]
        marked_s = own["time_s"][own["label"] == 1].to_numpy()
        assert marked_s == pytest.approx(np.arange(first_s, last_s + 0.5), abs=0.05)
    card = (tmp_path / "checkpoints/smoke/model_card.md").read_text(encoding="utf-8")
    assert "1 of the run's 2 folds" in card and "2 held-out subjects (constructed data)" in card
    readings = cli(
        "measure", "--manifest", manifest, "--checkpoint", tmp_path / "checkpoints/smoke", "--json"
    )
    assert [line["pulse_rate_bpm"] for line in readings.json] == pytest.approx([60] * 4, abs=0.5)


def test_typing_is_never_a_command_and_the_ridge_is_recorded(browser, cli, tmp_path):
    for name in ("a_1", "typed", "z"):
        save(tmp_path / f"raw/{name}.npy", short_deflation())
    (tmp_path / "one.csv").write_text("file,subject,sbp,dbp,verdict\nraw/typed.npy,t,131,77,readable\n")

    def saved(*columns):
        settle(browser)
        rows = pd.read_csv(tmp_path / "one.csv", keep_default_na=False, index_col="file")
        return {Path(file).stem: list(row[list(columns)]) for file, row in rows.iterrows()}

    def turn_to(name):
        browser.execute_script(f"openTask(listing.tasks.find(task => task.name === '{name}.npy').id)")
        settle(browser, f"current?.name === '{name}.npy'")

    with labelling(cli, *command(tmp_path / "raw", tmp_path), "--subject-pattern", "{subject}_*") as address:
        browser.get(address)
        settle(browser, "current")
        turn_to("a_1")
        type_keys(browser, "u", "2 people talking", Keys.TAB, Keys.ENTER)
        type_keys(browser, "s", "flu", Keys.ESCAPE)  # this subject is fixed
        assert saved("subject", "reason") == {"typed": ["t", ""], "a_1": ["a", "2 people talking"]}

        turn_to("typed")
        assert "typed reading" in text(browser, "notice") and "131" not in text(browser, "notice")
        type_keys(browser, "s", "full", Keys.ENTER)
        settle(browser, "current?.name === 'z.npy' && !viewer.ridge")
        type_keys(browser, "g")
        settle(browser, "viewer.ridge")
        ridge = WEB.post(address + browser.execute_script("return `tasks/${current.id}/ridge`")).json()
        assert set(ridge) == {"rise_s", "delays_ms", "shades"}
        press(browser, *go_to(browser, 6.5), "f", *[Keys.RIGHT] * 10, "l")
        type_keys(browser, "s", "p01", Keys.TAB, Keys.ENTER)
        settle(browser, "!current")
        type_keys(browser, "u", "nz", Keys.ENTER)  # with nothing open, N and Z would open a recording
        settle(browser, "!current")
        turn_to("a_1")
        assert saved("subject", "saw_ridge", "sbp", "dbp") == {
            "typed": ["full", "no", "131", "77"],
            "a_1": ["a", "no", "", ""],
            "z": ["p01", "yes", ANY, ANY],
        }
        assert list(map(float, saved("sbp", "dbp")["z"])) == pytest.approx([124, 84], abs=0.4)
        listed = "[...document.querySelectorAll('#help kbd')].map(key => key.textContent.toLowerCase())"
        assert browser.execute_script(
            f"return Object.keys(ACTIONS).filter(key => !{listed}.includes(key.toLowerCase()))"
        ) == ["?"]
        browser.get("about:blank")


def test_marks_undo_subjects_and_a_second_tab(browser, cli, tmp_path):
    save(tmp_path / f"raw/{MARKUP}.npy", short_deflation())
    (tmp_path / "raw/broken.wav").write_text(MARKUP)

    def saved():
        settle(browser)
        return pd.read_csv(tmp_path / "labels/one.csv", keep_default_na=False).iloc[0]

    with labelling(
        cli, tmp_path / "raw", *OPTIONS, "--observer", "one", "--out", tmp_path / "labels"
    ) as address:
        browser.get(address)
        settle(browser, "current && document.querySelector('#tasks small')")
        assert text(browser, "name") == f"{MARKUP}.npy" and browser.title != "ran"
        assert "is named .wav but holds" in text(browser, "tasks")

        press(browser, *go_to(browser, 6.5), "f", Keys.ENTER)
        assert "Mark both ends" in text(browser, "notice")
        assert (saved()["first_sound_s"], saved()["verdict"]) == (pytest.approx(6.5, abs=0.05), "")
        press(browser, *go_to(browser, 11.5), "4", Keys.RIGHT, "l")
        row = saved()
        assert [row["sbp"], row["phase_iv_mmhg"], row["dbp"]] == pytest.approx([124, 104, 100], abs=0.4)
        type_keys(browser, "u", "2", Keys.ENTER)
        assert list(saved()[["verdict", "reason", "sbp"]]) == ["unreadable", "Too noisy", ""]
        press(browser, "z")
        assert saved().equals(row)

        press(browser, Keys.ENTER, "=p 1", Keys.ENTER)
        settle(browser, "!current")
        assert saved()["subject"] == "'=p 1"  # so that no spreadsheet runs it
        press(browser, "z")
        settle(browser, "current")
        assert saved()["subject"] == ""

        task = address + "tasks/" + browser.execute_script("return current.id")
        state = httpx.get(task, trust_env=False).json()
        other = {"marks": {"first": 1, "last": 2}, "subject": "", "tab": "other", "serial": 1}
        httpx.put(task, json=other | {"revision": state["revision"]}, trust_env=False).raise_for_status()
        theirs = saved()
        press(browser, Keys.END, "l")
        assert saved().equals(theirs)
        assert "changed elsewhere" in text(browser, "notice")
        assert text(browser, "summary") == "First: beat 2. Last: beat 3."
    press(browser, "l")
    settle(browser)
    drawn = browser.execute_script("return [viewer.marks.map(m => [m.label, m.dashed]), viewer.shaded]")
    assert drawn == [[["First", False], ["Last (not saved)", True]], None]
    assert text(browser, "saved") == "Not saved" and "same command" in text(browser, "notice")
    browser.get_log("browser")  # the refused requests
