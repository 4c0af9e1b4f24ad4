from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from korotkoff import KorotkoffError, find_pulses, read_recording
from korotkoff.signals.cuff.pulses import steepest_rises_s
from korotkoff.simulate.conditions import CONDITIONS, draw_scene
from korotkoff.simulate.deflation import record_deflation, simulate_deflation
from korotkoff.simulate.render import Simulated
from korotkoff.simulate.subjects import draw_subject


def test_the_default_cohort_is_shaped_like_the_papers():
    made = [simulate_deflation(number) for number in range(1, 41)]
    table = pd.DataFrame([simulated.columns for simulated in made])
    pulses = [find_pulses(simulated.recording.cuff).cuff_mmhg for simulated in made]
    between = [
        ((mmhg <= row.sbp) & (mmhg >= row.dbp)).sum()
        for mmhg, row in zip(pulses, table.itertuples(), strict=True)
    ]
    assert np.mean([len(mmhg) for mmhg in pulses]) == pytest.approx(48, abs=4)
    assert np.mean(between) == pytest.approx(18, abs=2)
    assert (table[["sbp", "dbp"]] % 2 == 0).all().all()
    for end in ("sbp", "dbp"):
        assert 0.5 < (table[end] - table[f"true_{end}"]).abs().median() < 4


def test_a_tap_moves_from_the_pulses_peak_to_its_foot():
    truth = simulate_deflation(1, version=1).truth
    place = (truth.taps.onset_s - truth.beats.foot_s) / (truth.beats.peak_s - truth.beats.foot_s)
    deflating = truth.taps.opens & (np.arange(len(place)) > truth.cuff_mmhg.argmax())
    assert place[deflating][0] > 0.7 and place[deflating][-1] < 0.15


def ridge_ms(made):
    """From each steepest rise that the cuff trace shows to its tap's loudest moment, from SBP to DBP."""
    pulses = find_pulses(made.recording.cuff)
    inside = (pulses.time_s > made.columns["true_pulses_from_s"]) & (
        pulses.time_s < made.columns["true_pulses_to_s"]
    )
    power = np.convolve(made.truth.taps.samples**2, np.hanning(41), "same")
    starts = ((steepest_rises_s(pulses)[inside] - 0.1) * 2000).astype(int)
    return np.array([power[start : start + 800].argmax() / 2 - 100 for start in starts])


def test_the_taps_come_down_to_the_steepest_rise_as_real_ones_do():
    ridges = [ridge_ms(simulate_deflation(number)) for number in range(1, 10)]
    course_ms = np.median([(r[:2].mean(), r[len(r) // 2], r[-2:].mean()) for r in ridges], axis=0)
    assert course_ms == pytest.approx([88, 32, 9], abs=12)  # the medians of seven real deflations


@pytest.mark.parametrize(
    ("rig", "later_ms"),
    # At low frequencies, a second-order Butterworth filter delays by √2 / (2π × 8 Hz).
    [({"latency_s": 0.1}, 100), ({"cuff_cut_hz": 8.0}, -28), ({"cuff_rate_hz": 50.0}, 0)],
)
def test_a_rig_moves_the_whole_ridge_and_the_same_pulses_sound(rig, later_ms):
    rng = np.random.default_rng(2)
    scene = draw_scene(draw_subject(rng), rng)
    plain, moved = (
        ridge_ms(Simulated("", *record_deflation(replace(scene, device=device), np.random.default_rng(0))))
        for device in (scene.device, replace(scene.device, **rig))
    )
    assert len(moved) == len(plain)
    assert np.median(moved - plain) == pytest.approx(later_ms, abs=4)


def test_a_reflected_wave_moves_the_peak_late_once_the_artery_is_open():
    def rise_to_peak_s(condition):
        made = simulate_deflation(2, condition=condition)
        pulses = find_pulses(made.recording.cuff)
        return (pulses.time_s - steepest_rises_s(pulses))[[0, 1, 2, -3, -2, -1]].reshape(2, 3).mean(axis=1)

    above_sbp_s, below_dbp_s = rise_to_peak_s("late-peak") - rise_to_peak_s("healthy")
    assert abs(above_sbp_s) < 0.015 and below_dbp_s > 0.03


def test_the_phases_come_in_order():
    truth = simulate_deflation(1).truth
    falling = truth.taps.phase[truth.cuff_mmhg.argmax() :]
    assert list(dict.fromkeys(falling)) == sorted(set(falling)) and {0, 1, 5} <= set(falling)
    assert (np.isin(truth.taps.phase, [1, 2, 3, 4]) == truth.taps.opens).all()


def test_an_unknown_version_is_refused():
    with pytest.raises(KorotkoffError, match="no version 3"):
        simulate_deflation(1, version=3)


def test_files_hold_what_was_simulated_whatever_the_cohorts_size(cli, tmp_path):
    cli("simulate", tmp_path, "--subjects", 2, "--repeats", 2, "--seed", 7)
    manifest, made = pd.read_csv(tmp_path / "manifest.csv"), simulate_deflation(2, 1, 7)
    assert manifest[["subject", "repeat"]].to_numpy().tolist()[2] == ["sim7-002", 1]
    recording = read_recording(tmp_path / manifest["file"][2])
    np.testing.assert_allclose(recording.sound.samples, made.recording.sound.samples, atol=1e-6)
    np.testing.assert_allclose(recording.cuff.samples, made.recording.cuff.samples, atol=1e-4)
    assert simulate_deflation(2, 1, 8).columns["true_sbp"] != manifest["true_sbp"][2]


def test_a_users_manifest_is_not_overwritten(cli, tmp_path):
    (tmp_path / "manifest.csv").write_text("file,subject\na.csv,1\n")
    assert cli("simulate", tmp_path, "--subjects", 1).status == 2
    assert (tmp_path / "manifest.csv").read_text() == "file,subject\na.csv,1\n"


@pytest.mark.parametrize("condition", CONDITIONS)
def test_every_condition_gives_a_whole_recording(condition):
    made = simulate_deflation(3, condition=condition)
    assert np.isfinite(made.recording.sound.samples).all()
    assert made.recording.cuff.samples.max() > made.columns["sbp"] > made.columns["dbp"]
    assert np.isnan(made.columns["true_first_sound_s"]) == (condition == "no-taps")


def test_fibrillation_is_irregular_and_sinus_rhythm_is_not():
    rng, variation = np.random.default_rng(0), {}
    scene = draw_scene(draw_subject(rng), rng)
    for rhythm in ("sinus", "fibrillation"):
        truth = record_deflation(replace(scene, subject=replace(scene.subject, rhythm=rhythm)), rng)[1]
        intervals_s = np.diff(truth.beats.foot_s)
        variation[rhythm] = intervals_s.std() / intervals_s.mean()
    assert variation["sinus"] < 0.06 < 0.12 < variation["fibrillation"]
