"""`measure_sounds` and `korotkoff sounds`, on constructed, simulated and real deflations."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from ecg_traces import make_ecg
from rings import BEAT_S, RISE_SD_S, ring_deflation, true_measures
from scipy.signal import butter, sosfilt
from scipy.stats import spearmanr, ttest_rel

from korotkoff import KorotkoffError, Recording, Signal
from korotkoff.io.tables.manifest import read_manifest
from korotkoff.io.write import write_recording
from korotkoff.simulate.deflation import simulate_deflation
from korotkoff.sounds.conditions import condition_means
from korotkoff.sounds.measurement import measure_row, measure_sounds, scatter_ms

RECORDING, ONSETS_S, DELAYS_S = ring_deflation()
GIVEN = {"sbp_mmhg": 124, "dbp_mmhg": 78}


@pytest.fixture(scope="module")
def result():
    return measure_sounds(RECORDING)


def test_each_beat_gets_its_own_onset_and_delay(result):
    frame = result.to_frame()
    sounds = frame.query("korotkoff")
    assert sounds["onset_s"].tolist() == pytest.approx(ONSETS_S, abs=0.0015)
    # The rise is the centre of the steep part, which lies a little before a Gaussian's steepest point.
    assert sounds["delay_ms"].tolist() == pytest.approx(1000 * DELAYS_S + 5, abs=4)
    assert result.summary.delay_ms_per_mmhg == pytest.approx(2, rel=0.03)
    assert result.summary.centroid_hz == pytest.approx(true_measures(70, 0.015)["centroid_hz"], rel=0.04)
    assert (result.pressures_from, result.quality, result.warnings) == ("measured", "good", ())
    first, last = sounds.index[[0, -1]]
    assert frame["phase"].fillna(0).tolist() == [0] * first + [1] * len(sounds) + [5] * (
        len(frame) - last - 1
    )
    assert frame.query("not korotkoff")[["onset_s", "amplitude", "level_db"]].isna().all(axis=None)
    assert result.summary.upstroke_mmhg_per_s is None  # it needs an ECG


def test_an_ecg_gives_qk_and_the_upstroke():
    q_onsets_s = np.arange(0.6, 27.5, BEAT_S) - RISE_SD_S - 0.16
    result = measure_sounds(replace(RECORDING, ecg=make_ecg(q_onsets_s, 28)), **GIVEN)
    assert [sound.qk_ms for sound in result.sounds] == pytest.approx(160 + 1000 * DELAYS_S, abs=5)
    assert result.summary.upstroke_mmhg_per_s == pytest.approx(500, rel=0.03)


def test_a_murmur_and_dull_last_sounds_give_every_phase():
    recording, onsets_s, _ = ring_deflation(pitch_hz=[80] * 15 + [50] * 5, level_db=35)
    sound = recording.sound
    since_s = sound.times_s - onsets_s[4:9, None]
    hiss = np.random.default_rng(0).normal(0, 0.25, len(sound.samples))
    murmur = sosfilt(butter(2, (180, 400), "bandpass", fs=2000, output="sos"), hiss)
    murmur *= ((since_s > 0.015) & (since_s < 0.1)).any(axis=0)
    result = measure_sounds(replace(recording, sound=replace(sound, samples=sound.samples + murmur)), **GIVEN)
    assert "".join(str(sound.phase) for sound in result.sounds) == "11112222233333344444"
    assert (result.summary.murmur_share, result.summary.muffled_share) == (0.25, 0.25)


def test_sounds_that_only_fade_are_not_muffled():
    fading = np.interp(RECORDING.sound.times_s, [17, 22], [1, 0.15])
    recording, *_ = ring_deflation(level_db=45)
    result = measure_sounds(replace(recording, sound=Signal(recording.sound.samples * fading, 2000)), **GIVEN)
    assert {sound.phase for sound in result.sounds} == {1}


def test_the_phases_follow_the_simulators_truth():
    found, true = [], []
    for number in range(1, 7):
        made = simulate_deflation(number, seed=24)
        subject, truth = made.truth.subject, made.truth
        for sound in measure_sounds(
            made.recording, sbp_mmhg=subject.sbp_mmhg, dbp_mmhg=subject.dbp_mmhg
        ).sounds:
            at = np.abs(truth.beats.peak_s - sound.time_s).argmin()
            if sound.phase and truth.taps.opens[at]:
                found.append(sound.phase)
                true.append(truth.taps.phase[at])
    found, true = np.array(found), np.array(true)
    assert np.mean(found == true) > max(0.75, np.mean(true == 1))


def test_noise_alone_gives_no_number():
    noise = replace(RECORDING, sound=Signal(np.random.default_rng(0).normal(size=56_000), 2000))
    heard, told = measure_sounds(noise), measure_sounds(noise, **GIVEN)
    assert (heard.quality, heard.sounds, heard.sbp_mmhg) == ("rejected", [], None)
    assert "No Korotkoff sounds" in heard.warnings[0] and "oscillometric" not in heard.warnings[0]
    assert told.quality == "doubtful" and {sound.reason for sound in told.sounds} == {"too near the noise"}
    assert told.summary.level_db is None and {sound.phase for sound in told.sounds} == {None}
    with pytest.raises(KorotkoffError, match="nothing to draw"):
        told.plot()


def test_a_sound_alone_has_no_delay():
    result = measure_sounds(Recording(sound=RECORDING.sound))
    assert [sound.onset_s for sound in result.sounds] == pytest.approx(ONSETS_S, abs=0.0015)
    assert result.summary.delay_ms is None and result.plot().get_supxlabel() == "Time (s)"


def test_a_low_rate_names_what_it_limits():
    (warning,) = measure_sounds(ring_deflation(rate_hz=500)[0], **GIVEN).warnings
    assert "250 Hz" in warning and "centroid_hz and high_share" in warning


@pytest.mark.parametrize(
    ("recording", "given", "words"),
    [
        (replace(RECORDING, sound=None), {}, "no sound channel"),
        (replace(RECORDING, sound=Signal(RECORDING.sound.samples[::20], 100)), {}, "too slowly"),
        (RECORDING, {"sbp_mmhg": 190, "dbp_mmhg": 80}, "outside the recorded deflation"),
        (RECORDING, {"sbp_mmhg": 80, "dbp_mmhg": 120}, "not above DBP"),
    ],
)
def test_bad_input_is_refused(recording, given, words):
    with pytest.raises(KorotkoffError, match=words):
        measure_sounds(recording, **given)


def test_a_rows_reading_and_marks_choose_the_beats(tmp_path, result):
    first, second, *_, last = result.sounds
    rows = [
        f"a.csv,{first.cuff_mmhg},{last.cuff_mmhg},",  # as `measure --table` writes it
        f"a.csv,{first.cuff_mmhg},{last.cuff_mmhg},{second.time_s + 0.1}",
        "a.csv,,90,",
    ]
    (tmp_path / "m.csv").write_text("\n".join(["file,sbp,dbp,first_beat_s", *rows]))
    whole, marked, corrected = (
        measure_row(row, RECORDING)
        for row in read_manifest(tmp_path / "m.csv", required=(), check_files=False)
    )
    assert (whole.sounds, whole.pressures_from) == (result.sounds, "given")
    assert marked.sounds[0].time_s == second.time_s
    assert (corrected.sbp_mmhg, corrected.pressures_from) == (first.cuff_mmhg, "given and measured")
    assert 90 <= corrected.sounds[-1].cuff_mmhg < 92.4


def test_conditions_average_repeats_first_on_a_common_scale(result):
    def with_line(sbp, dbp, at_sbp):
        beats = [
            replace(result.sounds[0], cuff_mmhg=mmhg, delay_ms=at_sbp - 100 * (sbp - mmhg) / (sbp - dbp))
            for mmhg in np.linspace(sbp, dbp, 12)
        ]
        return replace(result, sbp_mmhg=sbp, dbp_mmhg=dbp, beats=tuple(beats))

    lines = [("a", 120, 80, 90), ("a", 130, 70, 110), ("b", 160, 95, 110), ("c", 100, 60, 120)]
    means = condition_means([(subject, "rest", with_line(*line)) for subject, *line in lines])
    row = means.query("measure == 'delay_ms' and percent == 25").iloc[0]
    # The subjects have 75, 85 and 95, and t for 2 degrees of freedom is 4.303.
    assert [row["n"], row["mean"], row["high"]] == pytest.approx([3, 85, 85 + 4.303 * 10 / 3**0.5], abs=0.01)


def test_the_delay_falls_smoothly_on_real_recordings(real_data):
    for row in read_manifest(real_data / "real" / "manifest.csv")[:4]:
        timed = measure_row(row, row.read()).to_frame().dropna(subset="delay_ms")
        assert len(timed) >= 12 and spearmanr(timed["cuff_mmhg"], timed["delay_ms"]).statistic > 0.9
        assert scatter_ms(timed["delay_ms"].tolist()) < 8


def test_a_study_from_the_command_line(cli, tmp_path):
    write_recording(RECORDING, tmp_path / "low.csv")
    write_recording(ring_deflation(pitch_hz=120)[0], tmp_path / "high.csv")
    rows = [
        "low.csv,a,124,78,<b>,luteal,good,",
        "high.csv,a,124,78,tensed,luteal,doubtful,Noise.",
        "gone.csv,b,,,tensed,,,",
    ]
    (tmp_path / "m.csv").write_text("\n".join(["file,subject,sbp,dbp,arm,phase,quality,warnings", *rows]))
    beats, summary, page = (tmp_path / "out" / name for name in ("beats.csv", "recordings.csv", "page.html"))
    arguments = "--table", beats, "--summary-table", summary, "--report", page
    outcome = cli("sounds", "--manifest", tmp_path / "m.csv", "--by", "arm", *arguments, "--json")
    low, high, gone = outcome.json
    assert outcome.status == 2 and "gone.csv" in gone["error"]
    keys = "time_s cuff_mmhg korotkoff onset_s delay_ms amplitude level_db duration_ms peak_hz centroid_hz"
    assert set(low["beats"][0]) >= {*keys.split(), "high_share", "phase", "qk_ms"}
    assert high["quality"] == "doubtful" and "Noise." in high["warnings"][0] and "Noise." in outcome.stderr

    table = pd.read_csv(beats)
    assert len(table) == 2 * len(low["beats"]) + 1 and table["manifest_phase"][0] == "luteal"
    assert table.groupby("arm")["peak_hz"].median().tolist() == pytest.approx([69.2, 119.5], rel=0.02)
    table = pd.read_csv(summary)
    assert table["quality"].tolist() == ["good", "doubtful", "error"]
    assert table["peak_hz"][:2].tolist() == pytest.approx([69.2, 119.5], rel=0.02)
    assert read_manifest(summary, check_files=False)[0].file.resolve() == (tmp_path / "low.csv").resolve()
    drawn = pd.read_csv(page.with_name("conditions.csv")).query(
        "y_label == 'Peak (Hz)' and series == 'tensed'"
    )
    assert drawn["y"].tolist() == pytest.approx([119.5] * 10, rel=0.02)
    assert all(words in page.read_text() for words in ("no listener", "gone.csv", "Noise."))

    refused = cli("sounds", "--manifest", tmp_path / "m.csv", "--by", "leg", "--report", page)
    assert refused.status == 2 and "Choose --by from arm" in refused.stderr


def test_a_stored_summary_table_opens_in_study(cli):
    path = Path(__file__).parents[1] / "formats" / "v2" / "sounds_recordings.csv"
    (result,) = cli("study", path, "--outcome", "centroid_hz", "--within", "breathing", "--json").json
    pairs = pd.read_csv(path).pivot(index="subject", columns="breathing", values="centroid_hz")
    assert result["effects"][0]["p"] == pytest.approx(
        ttest_rel(pairs["deep"], pairs["normal"]).pvalue, rel=1e-3
    )
