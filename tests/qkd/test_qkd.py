import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from ecg_traces import beat_times, make_hold, make_test

from korotkoff.findings import Finding
from korotkoff.io.tables.manifest import read_manifest
from korotkoff.io.write import write_recording
from korotkoff.pressure.reading import Beat, Reading, with_findings
from korotkoff.qkd.circulation import Circulation, match_beat
from korotkoff.qkd.estimate import measure_qkd, measure_study
from korotkoff.qkd.protocol import in_order
from korotkoff.qkd.stages import Stage, find_stages, with_contractility
from korotkoff.recording import Signal
from korotkoff.simulate.conditions import draw_scene
from korotkoff.simulate.deflation import record_deflation
from korotkoff.simulate.exercise import simulate_stage
from korotkoff.simulate.subjects import draw_subject

PAPER_QKD_MS = [145, 130, 100, 90, 70]


def unclassified(recording):
    return None


def steady(times_s):
    return 0.15


def falling(times_s):
    return np.where(times_s < 36, 0.15, 0.1)


@pytest.fixture(scope="module")
def study(cli, tmp_path_factory):
    folder = tmp_path_factory.mktemp("exercise")
    cli("simulate", folder, "--protocol", "exercise", "--subjects", 1)
    table = pd.read_csv(folder / "manifest.csv").assign(subject="=<b>$x$")
    table[::-1].to_csv(folder / "manifest.csv", index=False)  # rest comes last
    outcome = cli("qkd", "--manifest", folder / "manifest.csv", "--out", folder / "out", "--json")
    return outcome.json[::-1], folder / "out"


def test_every_stage_of_a_simulated_test_is_within_5_ms(study):
    results, _ = study
    assert [result["qkd_ms"] for result in results] == pytest.approx(PAPER_QKD_MS, abs=5)
    indices = [result["stages"][0]["contractility"] for result in results]
    assert indices[0] == 1
    assert np.all(np.diff(indices) > 0)


def test_the_report_says_what_its_data_are_and_keeps_text_as_text(study):
    _, folder = study
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert all(words in page for words in ("Simulated data", "Fig. 8", "Fig. 9", "Fig. 10", "&lt;b&gt;"))
    stages = pd.read_csv(folder / "stages.csv")
    assert set(stages["subject"]) == {"'=<b>$x$"}
    assert len(pd.read_csv(folder / "beats.csv")) == stages["sounds"].sum()
    assert json.loads((folder / "summary.json").read_text(encoding="utf-8"))["format_version"] == 1


def test_simulated_footfalls_grow_until_they_bury_the_sounds():
    rest, walk, run = (simulate_stage(1, stage).recording.sound for stage in (0, 1, 4))
    quiet, low, high = (np.abs(sound.between(6, 12).samples).max() for sound in (rest, walk, run))
    assert quiet < low < high
    assert high > 2 * np.abs(rest.samples).max()


def test_a_hold_is_measured_without_torch(tmp_path):
    write_recording(make_hold(0.18), tmp_path / "hold.csv")
    script = (
        "import atexit, sys; atexit.register(lambda: print('torch' in sys.modules));"
        "from korotkoff.cli import main; main()"
    )
    command = [sys.executable, "-c", script, "qkd", tmp_path / "hold.csv", "--json"]
    line, imported = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    result = json.loads(line)
    assert result["qkd_ms"] == pytest.approx(180, abs=5)
    first = {"time_s": pytest.approx(0.58, abs=0.003), "cuff_mmhg": None, "qk_ms": pytest.approx(180, abs=5)}
    assert result["beats"][0] == first
    assert (result["warnings"], imported) == ([], "False")


@pytest.mark.parametrize(("sag_mmhg_per_s", "waver_mmhg"), [(0.8, 0), (0, 3)])
def test_a_leaking_or_hand_held_cuff_is_still_a_hold(sag_mmhg_per_s, waver_mmhg):
    recording = make_hold()
    times_s = recording.sound.times_s
    cuff = Signal(80 - sag_mmhg_per_s * (times_s - 6.5) + waver_mmhg * np.sin(1.2 * times_s), 500, "mmHg")
    (stage,) = measure_qkd(replace(recording, cuff=cuff)).stages
    assert (stage.qkd_ms, stage.cuff_mmhg) == pytest.approx((180, 80), abs=5)


def test_a_deflation_without_its_cuff_is_not_passed_off_as_a_hold():
    recording = replace(make_test([0, 3, 33, 34], [0, 140, 60, 0], steady), cuff=None)
    assert "not held steady" in measure_qkd(recording).warnings[0]


def test_under_ten_sounds_is_a_warning():
    assert "Only 7 sounds" in measure_qkd(make_hold(sounding=slice(7))).warnings[0]


@pytest.mark.parametrize(
    ("recording", "cause"),
    [
        (replace(make_hold(), ecg=None), "no ecg channel"),
        (replace(make_hold(), sound=None), "no sound channel"),
        (replace(make_hold(), sound=Signal(np.zeros(6500), 500)), "flat"),
        (make_hold(sounding=slice(0)), "no sound follows the ECG"),
        (make_hold(duration_s=3.6), "too few heartbeats"),
        (make_test([0, 12], [2, 9], steady), "neither held nor let down"),
        (make_test([0, 12, 14, 26], [110, 110, 60, 60], steady), "no sound follows the ECG"),
    ],
    ids=["no ECG", "no sound", "dead", "hiss", "short", "empty cuff", "sounds only far above DBP"],
)
def test_a_reason_and_never_a_number(cli, tmp_path, recording, cause):
    write_recording(recording, tmp_path / "bad.csv")
    outcome = cli("qkd", tmp_path / "bad.csv", "--json")
    assert outcome.status == 2
    assert outcome.json[0].keys() == {"file", "error"}
    assert cause in outcome.json[0]["error"]
    assert outcome.json[0]["error"].count("bad.csv") == 1


@pytest.mark.parametrize(
    ("knots_s", "knots_mmhg"),
    [
        ([0, 3, 10, 12, 30, 31, 36, 39, 46, 48, 66], [0, 160, 160, 75, 75, 0, 0, 160, 160, 75, 75]),
        ([0, 10, 12, 30, 33, 46, 48, 66], [160, 160, 75, 75, 160, 160, 75, 75]),
        ([0, 8, 9, 13, 15, 30, 31, 44, 45, 49, 51, 66], [160, 160, 0, 0, 75, 75, 160, 160, 0, 0, 75, 75]),
    ],
    ids=["emptied between stages", "never emptied", "emptied within stages"],
)
def test_one_long_recording_is_split_into_stages(knots_s, knots_mmhg):
    rest, first = find_stages(make_test(knots_s, knots_mmhg, falling), unclassified)
    assert (rest.stage, first.stage) == ("rest", "stage 1")
    assert (rest.qkd_ms, first.qkd_ms) == pytest.approx((150, 100), abs=5)
    assert (first.cuff_mmhg, first.pulse_rate_bpm) == pytest.approx((75, 75), abs=1.5)
    assert first.traces.motion.samples.std() < first.traces.raw.samples.std() / 2


def test_a_silent_stage_keeps_its_place_and_gives_its_reason():
    recording = make_test(
        [0, 14, 15, 20, 21, 34, 35, 40, 41, 55], [75, 75, 0, 0, 70, 70, 0, 0, 76, 76], falling
    )
    result = measure_qkd(recording)
    assert [stage.qkd_ms is None for stage in result.stages] == [False, True, False]
    assert result.stages[2].contractility > 1.3
    assert result.warnings[0].startswith("stage 1: There is no QKD, as no sound follows")


def test_a_bad_row_does_not_become_the_rest_of_the_others(cli, tmp_path):
    for name, qkd_s in (("one", 0.13), ("two", 0.1)):
        write_recording(make_hold(qkd_s), tmp_path / f"{name}.csv")
    (tmp_path / "stages.csv").write_text("file,dbp\nlost.csv,70\none.csv,75\ntwo.csv,80\n")
    outcome = cli("qkd", "--manifest", tmp_path / "stages.csv", "--out", tmp_path / "out", "--json")
    lost, _, two = outcome.json
    assert (outcome.status, "error" in lost) == (2, True)
    assert (two["stages"][0]["stage"], two["stages"][0]["contractility"]) == ("stage 2", None)
    assert "rest has no QKD" in two["warnings"][0]


def test_fewer_tests_leave_no_figure_of_the_others(cli, tmp_path):
    files = [tmp_path / "one.csv", tmp_path / "two.csv"]
    for file in files:
        write_recording(make_hold(0.13), file)
    for count in (2, 1):
        assert cli("qkd", *files[:count], "--out", tmp_path / "out").status == 0
        assert len({path.name[:5] for path in tmp_path.glob("out/test*")}) == count


def test_qk_follows_the_cuff_in_each_deflation():
    recording = make_test([0, 3, 33, 34, 38, 41, 71, 72], [0, 140, 60, 0, 0, 140, 60, 0], falling)
    for stage, qkd_ms in zip(find_stages(recording, unclassified), (150, 100), strict=True):
        cuff_mmhg, qk_ms = np.array([(beat.cuff_mmhg, beat.qk_ms) for beat in stage.beats]).T
        assert qk_ms == pytest.approx(qkd_ms + 2 * (cuff_mmhg - 75), abs=7)
        assert (stage.method, stage.sounds) == ("deflation", pytest.approx(23.5, abs=1))
        assert stage.qkd_ms == pytest.approx(qkd_ms, abs=8)


def test_a_deflation_that_stops_above_dbp_has_qk_but_no_qkd():
    (stage,) = find_stages(make_test([0, 3, 23, 24, 25], [0, 140, 90, 0, 0], steady), unclassified)
    assert (stage.qkd_ms, len(stage.beats) > 10) == (None, True)
    assert "DBP is not reached" in stage.reason


FALL = make_test([0, 3, 33, 34], [0, 140, 60, 0], steady)  # passes DBP at 27.4 s


def spoilt(recording, role, how, start_s, end_s):
    signal = getattr(recording, role)
    inside, noise = (
        np.abs(signal.times_s - (start_s + end_s) / 2) < (end_s - start_s) / 2,
        FALL.sound.samples[:1000],
    )
    fillings = {
        "lost": np.nan,
        "frozen": signal.samples[inside.argmax()],
        "zero": 0,
        "hiss": 0.05 * np.resize(noise, len(inside)),
    }
    return replace(
        recording, **{role: replace(signal, samples=np.where(inside, fillings[how], signal.samples))}
    )


@pytest.mark.parametrize(
    ("role", "how", "reason"),
    [
        *(
            (role, how, f"{role} channel is missing")
            for role in ("sound", "ecg", "cuff")
            for how in ("lost", "frozen")
        ),
        ("sound", "zero", "cuts out"),
        ("ecg", "hiss", "shows no beat"),
    ],
)
def test_no_qkd_when_a_channel_fails_as_the_cuff_passes_dbp(role, how, reason):
    (stage,) = find_stages(spoilt(FALL, role, how, 23, 29), unclassified)
    assert stage.qkd_ms is None and reason in stage.reason


@pytest.mark.parametrize("role", ["sound", "ecg", "cuff"])
def test_a_channel_that_freezes_elsewhere_costs_only_those_beats(role):
    (stage,) = find_stages(spoilt(FALL, role, "frozen", 14, 17), unclassified)
    assert stage.qkd_ms == pytest.approx(150, abs=8)
    assert f"{role} channel is missing or frozen from 14.0 to 17.0 s" in stage.warnings[0]
    assert not any(14 < beat.time_s < 17 for beat in stage.beats)


def test_a_gated_sound_has_not_cut_out():
    gated = replace(FALL.sound, samples=FALL.sound.samples * (np.abs(FALL.sound.samples) > 0.15))
    (stage,) = find_stages(replace(FALL, sound=gated), unclassified)
    assert stage.qkd_ms == pytest.approx(150, abs=8)


@pytest.mark.parametrize(
    ("last_s", "quality", "said"),
    [(27.4, "doubtful", "Mind this"), (27.4, "rejected", "Mind this"), (22, "good", "go on as loudly")],
)
def test_a_deflation_keeps_the_verdict_of_its_reading(last_s, quality, said):
    beats = tuple(Beat(at_s + 0.3, None, 1.0, 8.7 < at_s < last_s) for at_s in beat_times(75, 34))
    reading = with_findings(Reading("auscultatory", beats=beats), [Finding("any", "Mind this.", quality)])
    (stage,) = find_stages(FALL, lambda recording: reading)
    assert stage.qkd_ms == (pytest.approx(150, abs=8) if quality == "doubtful" else None)
    assert said in (stage.reason or stage.warnings[-1])


@pytest.mark.parametrize(("code", "is_timed"), [("no-sounds", True), ("sound-dropout", False)])
def test_loudness_chooses_the_beats_only_if_the_reading_found_them_too_faint(code, is_timed):
    reading = with_findings(Reading("oscillometric"), [Finding(code, "Mind this.")])
    (stage,) = find_stages(FALL, lambda recording: reading)
    assert (stage.qkd_ms is not None) == is_timed


def test_a_resting_file_with_two_holds_is_still_the_baseline(tmp_path):
    write_recording(make_test([0, 11, 12, 15, 16, 27], [75, 75, 0, 0, 75, 75], steady), tmp_path / "rest.csv")
    write_recording(make_hold(0.1), tmp_path / "walk.csv")
    (tmp_path / "stages.csv").write_text("file,subject,dbp\nrest.csv,a,75\nwalk.csv,a,75\n")
    rest, walk = measure_study(read_manifest(tmp_path / "stages.csv"))
    assert [stage.stage for stage in rest.stages] == ["rest", "rest (2)"]
    assert [stage.contractility for stage in rest.stages] == pytest.approx([1, 1], abs=0.05)
    assert walk.stages[0].contractility > 1.3 and "holds 2 measurements" in walk.warnings[0]


def test_a_deflation_with_sounds_at_random_is_refused():
    recording = make_test(
        [0, 3, 33, 34], [0, 140, 60, 0], lambda at_s: np.random.default_rng(0).random(len(at_s))
    )
    (stage,) = find_stages(recording, unclassified)
    assert (stage.qkd_ms, stage.beats) == (None, ())


def test_the_classifier_chooses_the_beats_of_a_simulated_deflation():
    rng = np.random.default_rng(4)
    subject = draw_subject(rng)
    subject = replace(subject, voice=replace(subject.voice, loudness_db=35))
    recording, truth, _ = record_deflation(draw_scene(subject, rng), rng, with_ecg_and_resp=True)
    result = measure_qkd(recording)
    assert not any("loudness alone" in warning for warning in result.warnings)
    true_s = subject.qkd_s + truth.subject.voice.transit_s[0]
    assert result.qkd_ms == pytest.approx(1000 * true_s, abs=12)
    errors_s = [np.abs(truth.taps.onset_s - beat.time_s).min() for beat in result.beats]
    assert np.median(errors_s) < 0.003


def test_each_stage_is_solved_at_its_own_qkd_dbp_and_pulse_rate(tmp_path):
    # The model, run forwards, gives the QKD that each Emax has under each load.
    loads = {"stage 1": (2.4, 95, 110), "rest": (1.3, 75, 60), "stage 2": (2.0, 70, 90)}
    lines = ["file,stage,dbp"]
    for name, (emax, dbp_mmhg, rate_bpm) in loads.items():
        beat = match_beat(Circulation.from_settings({"emax": emax, "pulse_rate_bpm": rate_bpm}), dbp_mmhg)
        write_recording(make_hold(beat.qkd_ms / 1000, rate_bpm), tmp_path / f"{name}.csv")
        lines.append(f"{name}.csv,{name},{dbp_mmhg}")
    (tmp_path / "stages.csv").write_text("\n".join(lines))
    stages = [
        result.stages[0] for result in measure_study(read_manifest(tmp_path / "stages.csv", required=()))
    ]
    assert [stage.pulse_rate_bpm for stage in stages] == pytest.approx([110, 60, 90], rel=0.015)
    # Each index, put back into the model, must give the QKD that was measured, with its 3 ms of error.
    rest_emax = match_beat(Circulation(), 75, stages[1].qkd_ms).parameters.emax
    for stage, (_, dbp_mmhg, rate_bpm) in zip(stages, loads.values(), strict=True):
        model = Circulation.from_settings(
            {"emax": stage.contractility * rest_emax, "pulse_rate_bpm": rate_bpm}
        )
        assert match_beat(model, dbp_mmhg).qkd_ms == pytest.approx(stage.qkd_ms, abs=0.4)


@pytest.mark.parametrize(("cuff_mmhg", "listed_mmhg"), [((75, 95), ()), ((90, 80), (75, 95))])
def test_the_cuff_stands_in_only_for_a_dbp_that_is_not_listed(cuff_mmhg, listed_mmhg):
    beats = match_beat(Circulation(emax=1.3), 75), match_beat(Circulation(emax=2.6), 95)
    stages = [
        Stage("", "hold", 0, 9, beat.qkd_ms, 0.0, pulse_rate_bpm=60, cuff_mmhg=mmhg)
        for beat, mmhg in zip(beats, cuff_mmhg, strict=True)
    ]
    working = with_contractility(stages, listed_mmhg)[1]
    low, high = working.contractility_range
    assert (
        working.contractility == pytest.approx(2, abs=0.02)
        and 1.7 < low <= working.contractility <= high < 2.3
    )


def test_a_deflation_gives_the_pressure_and_the_pulse_of_its_own_end():
    (stage,) = find_stages(FALL, unclassified)
    # The cuff falls from 140 mmHg at 3 s by 8/3 mmHg/s, and the last sound is the last beat above 75.
    last_q_s = beat_times(75, 34)[beat_times(75, 34) <= 3 + 65 * 3 / 8][-1]
    assert stage.cuff_mmhg == pytest.approx(140 - 8 / 3 * (last_q_s + 0.15 - 3), abs=0.2)
    assert stage.pulse_rate_bpm == pytest.approx(75, abs=1)


@pytest.mark.parametrize(
    ("given", "source"),
    [
        ({"sbp": 124, "dbp": 95}, "given"),
        ({"dbp": 95}, "given and measured"),
        ({"last_beat_s": 19.9}, "given and measured"),
    ],
)
def test_an_observers_dbp_ends_the_sounds(given, source):
    (stage,) = find_stages(FALL, unclassified, given)
    assert stage.pressures_from == source and 94.5 < stage.cuff_mmhg < 98
    assert stage.qkd_ms == pytest.approx(150 + 2 * (stage.cuff_mmhg - 75), abs=6)
    (warning,) = stage.warnings
    assert "go on as loudly below the given DBP" in warning


def test_a_right_reading_gives_no_warning_and_overrules_the_detector():
    rejected = with_findings(Reading("auscultatory"), [Finding("never-vanish", "Mind this.", "rejected")])
    (stage,) = find_stages(FALL, lambda recording: rejected, {"dbp": 75})
    assert (stage.qkd_ms, stage.warnings) == (pytest.approx(150, abs=8), ())
    (stage,) = find_stages(FALL, unclassified, {"dbp": 40})
    assert stage.qkd_ms is None and "outside the recorded deflation" in stage.reason


def test_a_study_keeps_its_columns_and_its_failed_stages(cli, tmp_path):
    write_recording(make_hold(0.15), tmp_path / "hold.csv")
    write_recording(FALL, tmp_path / "fall.csv")
    rows = [
        *("fall.csv,a,rest,124,90,x,doubtful,Noisy end.", "gone.csv,a,1,,,x,,", "hold.csv,a,3,,,x,,"),
        *("gone.csv,a,rest,,,y,,", "hold.csv,a,2,,,y,,"),
    ]
    (tmp_path / "m.csv").write_text("\n".join(["file,subject,stage,sbp,dbp,drug,quality,warnings", *rows]))
    outcome = cli("qkd", "--manifest", tmp_path / "m.csv", "--out", tmp_path / "out")
    assert all(
        words in outcome.stdout for words in ("a, drug x", "a, drug y", "by the given reading", "failed")
    )
    stages = pd.read_csv(tmp_path / "out" / "stages.csv", dtype={"stage": str})
    assert (stages["stage"] + stages["drug"]).tolist() == ["restx", "1x", "3x", "resty", "2y"]
    assert stages["qkd_ms"].isna().tolist() == [False, True, False, True, False]
    assert stages["qkd_ms"][0] == pytest.approx(150 + 2 * (91 - 75), abs=7) and stages["dbp"][0] == 90
    assert "Noisy end." in stages["warnings"][0]
    assert "Noisy end." in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert set(pd.read_csv(tmp_path / "out" / "beats.csv")["drug"]) == {"x", "y"}
    drawn = pd.read_csv(tmp_path / "out" / "stages_figure.csv").dropna(subset="x_name")
    assert drawn.sort_values("x")["x_name"].unique().tolist() == ["rest", "1", "2", "3"]


def test_stages_are_put_in_order_across_tests():
    tests = [["rest", "stage 1", "stage 3", "stage 4", "recovery"], ["rest", "stage 2"]]
    assert in_order(tests) == ["rest", "stage 1", "stage 2", "stage 3", "stage 4", "recovery"]
    assert in_order([["lying", "walking", "running"], ["lying", "sitting"]])[:2] == ["lying", "sitting"]


def test_rows_without_a_stage_are_not_silently_an_exercise_test(tmp_path):
    for name, qkd_s in (("left", 0.15), ("right", 0.14)):
        write_recording(make_hold(qkd_s), tmp_path / f"{name}.csv")
    (tmp_path / "m.csv").write_text("file,subject,dbp,arm\nleft.csv,a,75,l\nright.csv,a,75,r\n")
    left, right = measure_study(read_manifest(tmp_path / "m.csv"))
    assert "left.csv is taken for it" in right.warnings[0]
    low, high = right.stages[0].contractility_range
    assert left.stages[0].contractility_range == (1, 1) and high - low > 0.04
