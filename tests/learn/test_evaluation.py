"""`evaluate` gives the readings of `measure`, by the right weights, and prints figures that are true."""

import csv
import html
import json
import pickle
import re
import shutil
from dataclasses import asdict, replace
from statistics import mean, stdev

import numpy as np
import pandas as pd
import pytest
from constructed import deflation
from training_runs import refused

from korotkoff import Signal, measure
from korotkoff.bundled import find_weights
from korotkoff.io.write import write_recording
from korotkoff.learn.config import compose
from korotkoff.learn.dataset import list_sources
from korotkoff.learn.evaluate import examples, score
from korotkoff.learn.evaluate.model_card import describe_final, write_held_out
from korotkoff.learn.evaluate.readings import roc_curve
from korotkoff.learn.evaluate.score import plan_evaluation
from korotkoff.learn.folds import split_subjects
from korotkoff.learn.runs import fold_path, identify_run
from korotkoff.network.checkpoint import load_checkpoint, save_checkpoint
from korotkoff.network.predict import Predictor, beat_images
from korotkoff.signals.sound.frames import Framing, prepare_sound
from korotkoff.simulate.deflation import simulate_deflation

COHORT = ["data.simulated.subjects=21", "data.simulated.repeats=1", "data.folds=3", "model=sequence"]


def settings_in(root, *overrides):
    return compose([*COHORT, f"root={root}", *overrides], "evaluate")


def put_model(root, fold, **changes):
    """Bundled weights with a bias of the fold's own, stored as if this run had trained them."""
    settings, start = settings_in(root, f"fold={fold}"), load_checkpoint(find_weights("sequence-v1"))
    sources = list_sources(settings.data)
    weights = dict(start.state_dict)
    weights["classifier.2.bias"] = (
        weights["classifier.2.bias"] + {0: -0.5, 1: 0.2, 2: 0.9, "final": 0.1}[fold]
    )
    described = {
        "subjects": asdict(split_subjects(sources, settings.data, fold)),
        "run": identify_run(settings, sources, None),
        "data_settings": asdict(settings.data),
    }
    model = replace(start, fold=fold, folds=3, state_dict=weights, **described | changes)
    save_checkpoint(model, fold_path(root / "checkpoints/default", fold))
    return model


@pytest.fixture(scope="module", autouse=True)
def undrawn():
    """Figures are built, but turning them into pixels is slow, and is tested with training."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
        yield


@pytest.fixture(scope="module")
def evaluated(cli, tmp_path_factory, undrawn):
    root = tmp_path_factory.mktemp("evaluated")
    for fold in (0, 1, 2, "final"):
        put_model(root, fold)
    outcome = cli("evaluate", f"root={root}", "trainer=cpu", "trainer.precision=bf16-mixed")
    assert outcome.status == 0, outcome.stderr
    return root, outcome


@pytest.fixture
def root(evaluated, tmp_path):
    return shutil.copytree(evaluated[0], tmp_path / "root")


@pytest.fixture(scope="module")
def troubled(cli, evaluated, tmp_path_factory):
    """Three sound recordings, a dead microphone, a cuff inflated too little, and a cuff with no deflation."""
    root = shutil.copytree(evaluated[0], tmp_path_factory.mktemp("troubled") / "root")
    whole = deflation()
    heard = measure(whole, checkpoint="energy")
    sbp, dbp, sounding_s = round(heard.sbp_mmhg), round(heard.dbp_mmhg), heard.first_sound_s
    write_recording(whole, root / "whole.csv")
    write_recording(
        replace(whole, sound=replace(whole.sound, samples=0 * whole.sound.samples)), root / "dead.csv"
    )
    write_recording(
        replace(whole, cuff=replace(whole.cuff, samples=90 + np.sin(whole.cuff.times_s))), root / "held.csv"
    )
    rows = [("whole.csv", "a", 1, 2, ""), ("whole.csv", "b", -6, 1, ""), ("whole.csv", "c", 0, 9, "")]
    rows += [
        ("dead.csv", "d", 0, 0, ""),
        ("whole.csv", "e", 0, 0, sounding_s + 3),
        ("held.csv", "f", 0, 0, ""),
    ]
    lines = [f"{file},{subject},{sbp + up},{dbp + over},{start}" for file, subject, up, over, start in rows]
    (root / "manifest.csv").write_text("\n".join(["file,subject,sbp,dbp,start", *lines]))
    overrides = "checkpoint=energy", f"data.manifest={root / 'manifest.csv'}", "figures.format=svg"
    outcome = cli("evaluate", f"root={root}", *overrides, "paper_points=false")
    assert outcome.status == 0, outcome.stderr
    return root, outcome


def rows_of(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def errors(rows, end, column=None):
    values = [
        float(row[column or end]) - float(row[f"{end}_reference"]) for row in rows if row[column or end]
    ]
    return f"{mean(values):+z.1f}" + (f" ± {stdev(values):.1f}" if len(values) > 1 else "")


def page_rows(root):
    page = (root / "results/default/report.html").read_text()
    return [
        [*map(html.unescape, re.findall("<td[^>]*>(.*?)</td>", row))]
        for row in re.findall("<tr>.*?</tr>", page)
    ]


def test_each_beat_is_scored_in_fp32_by_the_weights_that_held_its_subject_out(evaluated):
    root, outcome = evaluated
    beats = pd.read_csv(root / "results/default/beats.csv")
    readings = pd.read_csv(root / "results/default/readings.csv", index_col="subject")
    for fold in range(3):
        path = fold_path(root / "checkpoints/default", fold)
        subject = load_checkpoint(path).subjects["test"][-1]
        reading = measure(simulate_deflation(int(subject[-3:])).recording, checkpoint=path)
        ours = beats[beats["subject"] == subject]
        assert ours["probability"].tolist() == pytest.approx([b.probability for b in reading.beats], abs=2e-6)
        row = readings.loc[subject]
        assert (row["sbp"], row["dbp"], row["quality"]) == (
            reading.sbp_mmhg,
            reading.dbp_mmhg,
            reading.quality,
        )
        assert (row["dbp_interval_low"], row["dbp_interval_high"]) == reading.dbp_interval_mmhg
        assert (
            ours["label"].tolist()
            == ours["cuff_mmhg"].between(row["dbp_reference"], row["sbp_reference"]).tolist()
        )
        assert row["beats_right"] == sum(ours["label"] == [beat.korotkoff for beat in reading.beats])
    assert "(cpu, 32-true)" in outcome.stderr and "other weights" not in outcome.stderr


def test_the_headline_is_what_the_tables_give(evaluated):
    root, outcome = evaluated
    readings, beats = (rows_of(root / f"results/default/{name}.csv") for name in ("readings", "beats"))
    sbp, dbp = errors(readings, "sbp"), errors(readings, "dbp")
    heard, silent = (np.array([float(b["probability"]) for b in beats if b["label"] == x]) for x in "10")
    auroc = np.mean(np.sign(heard[:, None] - silent) + 1) / 2
    called = {}
    for beat in beats:
        if beat["label"] == "1":
            called.setdefault(beat["fold"], {}).setdefault(beat["recording"], []).append(
                int(beat["predicted"])
            )
    at_sbp, at_dbp = (
        mean(mean(run[end] for run in fold.values()) for fold in called.values()) for end in (0, -1)
    )
    assert sbp != dbp and at_sbp != at_dbp
    for line in (
        f"{len(beats)} beats of 21 recordings from 21 subjects (simulated data)",
        f"Error of the readings, mmHg: SBP {sbp}, DBP {dbp}",
        f"Accuracy {mean(b['label'] == b['predicted'] for b in beats):.1%}, AUROC {auroc:.3f}",
        f"Called Korotkoff: {at_sbp:.1%} at the SBP beat, {at_dbp:.1%} at the DBP beat",
    ):
        assert line in outcome.stdout
    unchecked = [errors(readings, end, f"{end}_unchecked") for end in ("sbp", "dbp")]
    assert next(row for row in page_rows(root) if row[:1] == ["Most likely stretch"])[-2:] == unchecked
    page = (root / "results/default/report.html").read_text()
    assert re.findall("<h2>(.*?)</h2>", page)[:2] == ["Variation around SBP and DBP", "Errors in pressure"]
    assert page.index("After Fig. 4") < page.index("<details") and page.index("After Fig. 4") < page.index(
        "<table"
    )
    assert f"sensitivity is {np.mean(heard >= 0.5):.1%} and specificity {np.mean(silent < 0.5):.1%}" in page
    assert "<summary>The other recordings" in page and "neither reproduce nor beat" in page


def test_the_readings_are_those_of_measure_even_where_it_cannot_listen(cli, troubled):
    root, _ = troubled
    cli(
        "measure",
        "--manifest",
        root / "manifest.csv",
        "--checkpoint",
        "energy",
        "--table",
        root / "results/default/table.csv",
    )
    measured, ours = (
        pd.read_csv(root / name, index_col="subject").sort_index()
        for name in ("results/default/table.csv", "results/default/readings.csv")
    )
    measured = measured.drop(columns=["made_by", "detector", "detector_identity"])
    assert ours["quality"].tolist()[4:] == ["rejected", "error"]
    assert ours["method"]["d"] == "oscillometric"
    pd.testing.assert_frame_equal(ours[list(measured)], measured, check_dtype=False)
    assert ours["file"]["a"] == "../../whole.csv"
    assert set(pd.read_csv(root / "results/default/beats.csv")["subject"]) == {"a", "b", "c"}


def test_errors_are_given_by_method_with_the_share_not_read_by_ear(troubled):
    root, outcome = troubled
    rows = {row["subject"]: row for row in rows_of(root / "results/default/readings.csv")}
    every, by_ear, by_cuff = (
        [errors([rows[subject] for subject in group], end) for end in ("sbp", "dbp")]
        for group in ("abcd", "abc", "d")
    )
    assert [text.split(" ± ")[1] for text in by_ear] == ["3.8", "4.4"]  # of 1, -6, 0 and of 2, 1, 9
    for line in (
        "Error of the readings, mmHg: SBP {}, DBP {}, over the 4 recordings with a reading".format(*every),
        "Not read by ear: 3 of 6 (50.0%), 1 from the cuff alone and 2 with no reading",
        "Error by ear alone, mmHg: SBP {}, DBP {}".format(*by_ear),
    ):
        assert line in outcome.stdout.splitlines()

    def covered(end):
        names = f"{end}_interval_low", f"{end}_reference", f"{end}_interval_high"
        return mean((bounds := [float(rows[s][name]) for name in names]) == sorted(bounds) for s in "abc")

    shown = page_rows(root)
    assert [
        "By ear (auscultatory)",
        "3 (50.0%)",
        *by_ear,
        f"{covered('sbp'):.0%} / {covered('dbp'):.0%}",
    ] in shown
    assert ["From the cuff alone (oscillometric)", "1 (16.7%)", *by_cuff] in [row[:4] for row in shown]
    listed = [row for row in shown if len(row) == 10 and row[1] != "d"]
    assert {listed[0][1], listed[1][1]} == {"e", "f"} and [row[1] for row in listed[2:]] == ["c", "b", "a"]
    assert listed[2][4:6] == [errors([rows["c"]], end) for end in ("sbp", "dbp")]
    summary = json.loads((root / "results/default/summary.json").read_text())
    assert (summary["readings"]["not_by_ear_share"], summary["model"]) == (0.5, "energy")
    assert "3 of 6 recordings have no labelled beats" in summary["warnings"][0]
    assert "user-supplied" not in (root / "results/default/report.html").read_text().lower()


def test_figures_come_in_the_format_asked_for_and_no_earlier_ones_stay(evaluated, troubled):
    for (root, _), suffix, has_paper in ((evaluated, ".png", True), (troubled, ".svg", False)):
        folder = root / "results/default"
        assert {path.suffix for path in folder.glob("fig*")} == {suffix, ".csv"}
        assert ("Pan 2017" in (folder / "fig4_percent_korotkoff.csv").read_text()) == has_paper


def test_another_cohort_is_scored_by_the_mean_of_the_folds_and_leaves_the_cross_validation_alone(cli, root):
    before = (root / "results/default/summary.json").read_bytes()
    outcome = cli(
        "evaluate", f"root={root}", "data.simulated.seed=7", "data.simulated.subjects=1", "out=other"
    )
    assert "1 subject(s) that no fold has met are scored with the mean of the folds" in outcome.stdout
    recording = simulate_deflation(1, seed=7).recording
    by_fold = [
        measure(recording, checkpoint=path).to_frame()["probability"]
        for path in root.glob("checkpoints/*/fold?.ckpt")
    ]
    beats = pd.read_csv(root / "results/other/beats.csv")
    assert beats["probability"].tolist() == pytest.approx(np.mean(by_fold, axis=0).tolist(), abs=2e-6)
    assert len(by_fold) == 3 and (root / "results/default/summary.json").read_bytes() == before


def test_results_that_answer_another_question_are_moved_aside_whole(evaluated, troubled):
    assert "the folds of default on 21 recordings, are now in" in troubled[1].stdout
    for path in (evaluated[0] / "results/default").iterdir():
        assert (troubled[0] / "results/earlier-1-default" / path.name).read_bytes() == path.read_bytes()


def test_an_evaluation_that_is_stopped_changes_nothing(cli, root, monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    before = {path: path.is_file() and path.read_bytes() for path in root.glob("results/**/*")}
    monkeypatch.setattr("korotkoff.learn.evaluate.run.write_page", stop)
    assert cli("evaluate", f"root={root}", "data.simulated.subjects=1").status != 0
    assert {path: path.is_file() and path.read_bytes() for path in root.glob("results/**/*")} == before


def test_a_second_evaluation_runs_only_the_networks_that_have_changed(root, monkeypatch):
    settings, passes, run = settings_in(root, "data.simulated.subjects=4"), [], Predictor.probabilities
    monkeypatch.setattr(Predictor, "probabilities", lambda *given: passes.append(1) or run(*given))
    before = score.score_plan(plan_evaluation(settings), settings).beats
    assert not passes
    fold, path = before["fold"][0], fold_path(root / "checkpoints/default", before["fold"][0])
    model = load_checkpoint(path)
    model.state_dict["classifier.2.bias"] += 1
    save_checkpoint(model, path)
    after = score.score_plan(plan_evaluation(settings), settings).beats
    assert len(passes) == before["recording"][before["fold"] == fold].nunique()
    changed = (after["probability"] != before["probability"]).groupby(before["fold"]).any()
    assert changed[changed].index.tolist() == [fold]


def test_jobs_can_go_to_workers_and_other_data_are_no_cross_validation(evaluated, monkeypatch):
    settings = settings_in(evaluated[0], "data.simulated.subjects=2", "data.workers=2")
    plan, asked = plan_evaluation(settings), []
    assert not plan.is_cross_validation and plan_evaluation(settings_in(evaluated[0])).is_cross_validation

    def through_pickles(work, jobs, workers):
        asked.append(workers)
        return (pickle.loads(pickle.dumps(work(pickle.loads(pickle.dumps(job))))) for job in jobs)

    monkeypatch.setattr(score, "RECORDINGS_PER_WORKER", 1)
    monkeypatch.setattr(score, "map_on_cores", through_pickles)
    beats, stored = (
        score.score_plan(plan, settings).beats,
        pd.read_csv(evaluated[0] / "results/default/beats.csv"),
    )
    assert asked == [2]
    assert beats["probability"].tolist() == stored["probability"][stored["subject"] < "sim0-003"].tolist()


def test_the_final_model_is_calibrated_on_held_out_readings_whichever_comes_first(evaluated, root):
    folder, recording = root / "checkpoints/default", simulate_deflation(30).recording
    first = {name: (folder / name).read_text() for name in ("final.calibration.json", "model_card.md")}
    for name in first:
        (folder / name).unlink()
    describe_final(settings_in(root))  # as training does, after the evaluation
    assert {name: (folder / name).read_text() for name in first} == first

    calibration, readings = (
        json.loads(first["final.calibration.json"]),
        rows_of(root / "results/default/readings.csv"),
    )
    assert calibration["detector"] == load_checkpoint(folder / "final.ckpt").weights_digest
    by_ear = [row for row in readings if row["method"] == "auscultatory" and row["sbp"]]
    inside = []  # with so few subjects the bounds are the extremes, which cover even the worst readings
    for row in sorted(by_ear, key=lambda row: float(row["dbp_reference"]) - float(row["dbp"]))[
        :: len(by_ear) - 1
    ]:
        made = simulate_deflation(int(row["subject"][-3:])).recording
        low, high = measure(
            made, checkpoint=folder / f"fold{row['fold']}.ckpt", calibration=folder / "final.calibration.json"
        ).dbp_interval_mmhg
        inside.append(low <= float(row["dbp_reference"]) <= high)
    assert all(inside) and calibration["subjects"] == sum(bool(row["sbp"]) for row in readings)
    own, named = (
        measure(recording, checkpoint=folder, calibration=c)
        for c in (None, folder / "final.calibration.json")
    )
    bundled = measure(recording, checkpoint=shutil.copy(folder / "final.ckpt", root / "alone.ckpt"))
    assert own.dbp_interval_mmhg == named.dbp_interval_mmhg != bundled.dbp_interval_mmhg
    assert f"SBP {errors(readings, 'sbp')}, DBP {errors(readings, 'dbp')}" in first["model_card.md"]
    assert "21 held-out subjects (simulated data)" in first["model_card.md"]
    assert "model_card.md" in evaluated[1].stdout


def test_one_checkpoints_results_never_reach_the_final_model(evaluated, troubled):
    describe_final(settings_in(troubled[0]))
    for name in ("held_out.json", "final.calibration.json", "model_card.md"):
        before, after = (
            (root / "checkpoints/default" / name).read_text() for root, _ in (evaluated, troubled)
        )
        assert before == after


@pytest.mark.parametrize("case", ["not evaluated", "other settings", "damaged", "the user's own"])
def test_the_card_says_which_calibration_is_in_use(root, case):
    folder = root / "checkpoints/default"
    record, path = json.loads((folder / "held_out.json").read_text()), folder / "final.calibration.json"
    theirs = {key: value for key, value in json.loads(path.read_text()).items() if key != "origin"}
    path.unlink()
    if case == "not evaluated":
        (folder / "held_out.json").unlink()
    elif case == "the user's own":
        path.write_text(text := json.dumps(theirs | {"subjects": 55}))
    else:
        record["run"]["seed"] = 5
        (folder / "held_out.json").write_text(json.dumps(record)[: 50 if case == "damaged" else None])
    card = describe_final(settings_in(root)).read_text()
    if case == "the user's own":
        assert path.read_text() == text and "supplied by you, of 55 subjects" in card
    else:
        assert not path.exists() and "bundled calibration, `sequence.calibration.json`" in card
        assert "There are none yet" in card


def test_a_card_with_the_users_words_is_never_lost(root):
    path, settings = root / "checkpoints/default/model_card.md", settings_in(root)
    ours = path.read_text()
    for text in (ours.replace("research", "our study"), ours + "Ethics: 12/34\n", "# Mine\n"):
        path.write_text(text)
        assert describe_final(settings) is None and path.read_text() == text
    path.write_text(released := ours.partition("\n<!--")[0].replace("research", "our study"))
    assert describe_final(settings).read_text() == ours
    assert path.with_name("model_card.earlier.md").read_text() == released


def test_subjects_of_another_cohort_whom_no_fold_may_score_are_named(root):
    for fold in (1, 2):
        fold_path(root / "checkpoints/default", fold).unlink()
    plan = plan_evaluation(settings_in(root, "data.simulated.subjects=22"))
    assert len(plan.sources) == 8 and plan.warnings[0].startswith("14 subjects, such as sim0-0")


def test_subjects_that_a_starting_checkpoint_met_do_not_calibrate(root):
    folder, settings = root / "checkpoints/default", settings_in(root)
    subjects = load_checkpoint(folder / "fold0.ckpt").subjects
    put_model(root, 0, subjects=subjects | {"earlier": subjects["test"][:3]})
    plan = plan_evaluation(settings)
    assert plan.seen == set(subjects["test"][:3])
    beats, readings = (pd.read_csv(root / f"results/default/{name}.csv") for name in ("beats", "readings"))
    reading = measure(deflation(), checkpoint="energy")
    recordings = [score.Scored(source, 0, 120, 80, reading) for source in plan.sources]
    write_held_out(folder, score.Scores(plan, recordings, beats, None, "cpu", []), readings)
    card = describe_final(settings).read_text()
    assert "18 held-out subjects" in card and "3 subjects are left out" in card and "needs 19" in card
    unseen = beats[~beats["subject"].isin(plan.seen)]
    assert f"Accuracy {(unseen['label'] == unseen['predicted']).mean():.1%} over {len(unseen)} beats" in card
    assert not (folder / "final.calibration.json").exists()


def test_a_wrong_name_is_answered_with_the_right_ones(cli, root):
    refused(cli("evaluate", f"root={root}", "name=defalt"), "The runs here are default")
    refused(cli("evaluate", f"root={root}", "example=sim0-012"), "sim0-012_1")
    for path in root.glob("checkpoints/default/fold*.ckpt"):
        path.unlink()
    refused(cli("evaluate", f"root={root}"), "only a final model")


def test_the_roc_curve_steps_through_the_thresholds():
    beats = pd.DataFrame({"probability": [0.9, 0.6, 0.6, 0.3, 0.1], "label": [1, 1, 0, 0, 0]})
    false_alarms, hits = roc_curve(beats)
    assert false_alarms == pytest.approx([0, 0, 1 / 3, 2 / 3, 1]) and hits == pytest.approx([0, 0.5, 1, 1, 1])
    assert roc_curve(beats.assign(label=0)) is None


@pytest.mark.parametrize("framing", [Framing(), Framing(hop_samples=32, skipped_steps=0, bands=12)])
def test_a_tone_is_drawn_at_its_time_and_frequency_for_either_network(framing):
    times_s = np.arange(12000) / 2000
    burst = 30 * np.sin(2 * np.pi * 300 * times_s) * np.exp(-0.5 * ((times_s - 2.9) / 0.02) ** 2)
    sound = prepare_sound(Signal(burst + np.random.default_rng(0).normal(size=12000), 2000))
    seen = beat_images(sound, np.array([1.0, 3.0, 5.0]), framing)
    step, band = np.unravel_index(seen.images[1].argmax(), seen.images[1].shape)
    assert seen.edges_hz[band] < 300 < seen.edges_hz[band + 1] < 400
    assert seen.edges_s[step : step + 2].mean() == pytest.approx(-0.1, abs=0.009)


def test_a_click_does_not_flatten_the_taps_around_sbp_and_dbp():
    beats = pd.DataFrame(
        {"time_s": np.arange(1.0, 15), "label": [0] * 3 + [1] * 8 + [0] * 3, "probability": 0.5}
    )
    samples = np.zeros(16000)
    samples[3900:11000:1000], samples[[2500, 4950, 12400]] = 0.01, 1.0
    figure = examples._boundaries("", Signal(samples, 1000), beats, np.arange(3, 11))
    assert all(0.01 < axis.get_ylim()[1] < 0.04 for axis in figure.axes)
