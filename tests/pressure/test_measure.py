import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from constructed import RATE_HZ, deflation
from training_runs import refused

import korotkoff
from korotkoff import Recording, Signal, measure
from korotkoff.bundled import BUNDLED, find_weights
from korotkoff.io.write import write_recording
from korotkoff.network.checkpoint import load_checkpoint
from korotkoff.simulate.deflation import simulate_deflation


@pytest.fixture(scope="module")
def clean():
    return deflation()


def with_sound(recording, samples):
    return replace(recording, sound=Signal(samples, RATE_HZ))


def says(reading, phrase):
    return any(phrase in warning.lower() for warning in reading.warnings)


@pytest.mark.parametrize("detector", [None, "pan2017", "energy"])
def test_a_clean_deflation_is_read_within_a_beat(clean, detector):
    reading = measure(clean, checkpoint=detector)
    assert (reading.method, reading.quality, reading.warnings) == ("auscultatory", "good", ())
    assert (reading.sbp_mmhg, reading.dbp_mmhg) == pytest.approx((124, 78), abs=2.2)
    assert reading.sbp_interval_mmhg[0] < 124 < reading.sbp_interval_mmhg[1]
    assert (reading.map_mmhg, reading.pulse_rate_bpm) == pytest.approx((97, 72), abs=2)
    at_sounds_mmhg = 165 - 2.5 * np.array([reading.first_sound_s, reading.last_sound_s])
    assert at_sounds_mmhg == pytest.approx([reading.sbp_mmhg, reading.dbp_mmhg], abs=0.6)


@pytest.mark.parametrize(
    ("changes", "phrase"),
    [
        ({"fall": 5.5}, "too fast"),
        ({"uneven": 0.3}, "irregular"),
        ({"silent": (103, 114)}, "gap"),
        ({"loudness": 6}, "noise"),
    ],
)
def test_a_doubtful_reading_keeps_its_numbers(changes, phrase):
    reading = measure(deflation(**changes))
    assert (reading.method, reading.quality) == ("auscultatory", "doubtful") and says(reading, phrase)
    assert (reading.sbp_mmhg, reading.dbp_mmhg) == pytest.approx((124, 78), abs=5)


@pytest.mark.parametrize(
    ("changes", "phrase"),
    [
        ({"top": 115}, "inflated too little"),
        ({"bottom": 90}, "too soon"),
        ({"dbp": 0, "bottom": 25}, "never vanish"),
    ],
)
def test_a_pressure_that_was_never_reached_is_not_given(changes, phrase):
    reading = measure(deflation(**changes))
    assert reading.quality == "rejected" and says(reading, phrase)
    assert reading.sbp_mmhg is reading.dbp_mmhg is reading.sbp_interval_mmhg is None


def test_clipping_is_named(clean):
    reading = measure(with_sound(clean, clean.sound.samples.clip(-6, 6)))
    assert says(reading, "clipping") and reading.sbp_mmhg == measure(clean).sbp_mmhg


def test_gain_polarity_offset_and_a_noise_gate_change_nothing(clean):
    samples, expected = clean.sound.samples, measure(clean)
    gated = samples * (np.convolve(np.abs(samples) > 8, np.ones(120), "same") > 0)
    for changed in (5 - 1e-5 * samples, 1e6 * samples, gated):
        reading = measure(with_sound(clean, changed))
        assert (reading.sbp_mmhg, reading.dbp_mmhg) == (expected.sbp_mmhg, expected.dbp_mmhg)


def without_taps(kind, count):
    rng = np.random.default_rng(2)
    hiss = rng.normal(size=count)
    return {
        "dead": np.zeros(count),
        "missing": np.full(count, np.nan),
        "hiss": hiss,
        "hum": np.sin(2 * np.pi * 50 * np.arange(count) / RATE_HZ) + 0.01 * hiss,
        "swell": hiss * np.where(np.abs(np.arange(count) / count - 0.5) < 0.2, 20, 1),
        "clicks": hiss + np.convolve(rng.random(count) < 0.7 / RATE_HZ, 30 * np.hanning(12), "same"),
    }[kind]


@pytest.mark.parametrize("kind", ["dead", "missing", "hiss", "hum", "swell", "clicks"])
@pytest.mark.parametrize("detector", [None, "pan2017", "energy"])
def test_no_taps_never_give_an_auscultatory_reading(clean, kind, detector):
    recording = with_sound(clean, without_taps(kind, len(clean.sound.samples)))
    reading = measure(recording, checkpoint=detector)
    assert (reading.method, reading.quality) == ("oscillometric", "doubtful") and says(reading, "cuff alone")
    assert reading.sbp_mmhg == measure(replace(clean, sound=None)).sbp_mmhg
    assert not any(beat.korotkoff for beat in reading.beats)
    assert measure(replace(recording, cuff=None), checkpoint=detector).quality != "good"


@pytest.mark.parametrize(("bpm", "clicks_per_s"), [(72, 1.5), (130, 0.7)])
def test_random_clicks_are_not_strung_into_a_run(bpm, clicks_per_s):
    recording = deflation(bpm=bpm)
    count = len(recording.sound.samples)
    for seed in range(15):
        rng = np.random.default_rng(seed)
        hiss = rng.normal(size=count)
        clicks = np.convolve(rng.random(count) < clicks_per_s / RATE_HZ, 30 * np.hanning(12), "same")
        assert measure(with_sound(recording, hiss + clicks)).method == "oscillometric", seed


@pytest.mark.parametrize("dead_s", [(28, 99), (0, 22)])
@pytest.mark.parametrize("value", [0, np.nan])
def test_a_microphone_that_cuts_out_does_not_move_the_reading(clean, dead_s, value):
    samples = clean.sound.samples.copy()
    samples[dead_s[0] * RATE_HZ : dead_s[1] * RATE_HZ] = value
    reading = measure(with_sound(clean, samples))
    assert reading.method == "oscillometric" and says(reading, "drops out")


@pytest.mark.parametrize(
    ("missing_s", "quality"),
    [
        ((15.7, 18.9), "rejected"),
        ((32.3, 35.6), "rejected"),
        ((33.9, 34.9), "doubtful"),
        ((24, 27), "doubtful"),
        ((5, 8), "good"),
        ((34, 34.2), "good"),
    ],
)
def test_a_gap_in_the_cuff_trace_never_moves_a_good_reading(clean, missing_s, quality):
    samples = clean.cuff.samples.copy()
    samples[round(missing_s[0] * RATE_HZ) : round(missing_s[1] * RATE_HZ)] = np.nan
    recording = replace(clean, cuff=replace(clean.cuff, samples=samples))
    reading = measure(recording)
    assert reading.quality == quality and says(reading, "cuff trace is missing") == (quality != "good")
    if quality == "good":
        assert (reading.sbp_mmhg, reading.dbp_mmhg) == pytest.approx((124, 78), abs=2.2)
    elif missing_s == (24, 27):
        assert says(measure(replace(recording, sound=None)), "cuff trace is missing")


def test_a_second_deflation_is_named(clean):
    second, pump = deflation(top=190, sbp=140, dbp=90), np.linspace(0, 190, 6 * RATE_HZ)
    cuff = Signal(np.r_[clean.cuff.samples, pump, second.cuff.samples], RATE_HZ, "mmHg")
    quiet = np.random.default_rng(0).normal(size=len(pump))
    sound = Signal(np.r_[clean.sound.samples, quiet, second.sound.samples], RATE_HZ)
    reading = measure(Recording(cuff, sound))
    assert says(reading, "deflates 2 times") and reading.sbp_mmhg == pytest.approx(140, abs=2.2)
    assert says(measure(Recording(cuff)), "deflates 2 times")
    assert says(measure(Recording(sound=sound)), "another deflation")


def test_real_deflations_in_one_sound_are_told_apart(real_data):
    first, second = (korotkoff.read_recording(real_data / f"sounds/a0{n}.wav").sound for n in (3, 4))
    reading = measure(Recording(sound=replace(first, samples=np.r_[first.samples, second.samples])))
    assert says(reading, "another deflation") and 6 < reading.last_sound_s - reading.first_sound_s < 12


def test_a_real_run_carried_into_the_valves_noise_is_doubted(real_data):
    sound = korotkoff.read_recording(real_data / "sounds/x01.wav").sound
    hiss = np.random.default_rng(0).normal(size=len(sound.samples))
    noisy = sound.samples + 0.1 * np.abs(sound.between(31, 43).samples).max() * hiss
    reading = measure(Recording(sound=replace(sound, samples=noisy)))
    assert reading.quality != "good" or reading.last_sound_s == pytest.approx(42.2, abs=1)


@pytest.mark.parametrize("bpm", [42, 72, 170])
def test_sound_alone_gives_times_and_no_pressures(bpm):
    reading = measure(Recording(sound=deflation(bpm=bpm).sound))
    assert (reading.method, reading.sbp_mmhg, reading.map_mmhg) == ("sound-only", None, None)
    assert reading.pulse_rate_bpm == pytest.approx(bpm, abs=1)
    assert (reading.first_sound_s, reading.last_sound_s) == pytest.approx((16.4, 34.8), abs=60 / bpm)


@pytest.mark.parametrize(("sbp", "dbp", "is_read"), [(200, 0, False), (200, 78, True), (124, 0, True)])
def test_sounds_that_neither_begin_nor_end_are_not_read_alone(sbp, dbp, is_read):
    def loud(_sound, beat_s):
        return 1.0 * (np.abs(165 - 2.5 * beat_s - (sbp + dbp) / 2) < (sbp - dbp) / 2)

    reading = measure(Recording(sound=deflation(sbp=sbp, dbp=dbp).sound), detector=loud)
    assert (reading.quality, reading.first_sound_s is not None) == (
        "doubtful" if is_read else "rejected",
        is_read,
    )


def test_real_sound_beside_a_constructed_cuff(real_data):
    right, close = [], 0
    for row in pd.read_csv(real_data / "paired/manifest.csv").itertuples():
        beats = pd.DataFrame(measure(real_data / "paired" / row.file).beats)
        labels = beats["cuff_mmhg"].between(row.dbp, row.sbp)
        right += list(beats["korotkoff"] == labels)
        close += (
            np.abs(np.flatnonzero(labels)[[0, -1]] - np.flatnonzero(beats["korotkoff"])[[0, -1]]).max() <= 1
        )
    assert np.mean(right) >= 0.97 and close >= 13


def test_real_sound_alone(real_data):
    close = 0
    for file, times_s in pd.read_csv(real_data / "sounds/beats.csv").groupby("file")["time_s"]:
        reading = measure(real_data / "sounds" / file)
        off_s = np.abs(times_s.to_numpy()[[0, -1]] - (reading.first_sound_s, reading.last_sound_s))
        close += off_s.max() < 1.3 * times_s.diff().median()
    assert close >= 12
    assert measure(real_data / "sounds/x05.wav").quality != "good"


def test_real_room_noise_is_not_heard_as_taps(real_data):
    short = deflation(top=150, bottom=55, fall=4.5)
    for file, times_s in pd.read_csv(real_data / "sounds/beats.csv").groupby("file")["time_s"]:
        sound = korotkoff.read_recording(real_data / "sounds" / file).sound
        quiet = sound.between(times_s.min() - 9, times_s.min() - 2).samples
        noise = Signal(np.r_[quiet, quiet[::-1], quiet, quiet[::-1]], sound.rate_hz)
        assert measure(replace(short, sound=noise)).method == "oscillometric", file


def test_unseen_simulated_subjects_are_read_and_covered():
    errors, covered = [], []
    for number in range(1, 41):
        made = simulate_deflation(number, seed=4000)
        reading, truth = measure(made.recording), (made.columns["true_sbp"], made.columns["true_dbp"])
        errors.append(np.subtract((reading.sbp_mmhg, reading.dbp_mmhg), truth))
        intervals = reading.sbp_interval_mmhg, reading.dbp_interval_mmhg
        covered += [low <= mmhg <= high for (low, high), mmhg in zip(intervals, truth, strict=True)]
    assert np.abs(np.mean(errors, axis=0)).max() < 3 and np.std(errors, axis=0).max() < 4
    assert 0.8 <= np.mean(covered) < 1


def test_bundled_weights_are_small_simulated_and_calibrated():
    assert sum(find_weights(name).stat().st_size for name in BUNDLED) < 5e6
    for name in BUNDLED:
        checkpoint = load_checkpoint(find_weights(name))
        calibration = json.loads(find_weights(name).with_suffix(".calibration.json").read_text())
        assert (checkpoint.data, checkpoint.recordings) == ("simulated", [])
        assert calibration["detector"] == checkpoint.weights_digest


def test_a_device_study_and_its_recalibration(cli, clean, tmp_path):
    write_recording(clean, tmp_path / "one.csv")
    rows = [{"file": "one.csv", "subject": f"s{n}", "sbp": 125 + n, "dbp": 80} for n in range(19)]
    manifest, table, own = tmp_path / "manifest.csv", tmp_path / "readings.csv", tmp_path / "own.json"
    pd.DataFrame([*rows[:2], {**rows[2], "file": "gone.csv"}]).to_csv(manifest, index=False)
    outcome = cli("measure", "--manifest", manifest, "--table", table, "--json")
    assert outcome.status == 2 and ["error" in line for line in outcome.json] == [False, False, True]
    assert set(outcome.json[0]["beats"][0]) == {"time_s", "cuff_mmhg", "probability", "korotkoff"}
    agreement = cli("agreement", table, "--json").json[0]["sbp"]
    assert (agreement["n"], agreement["mean"]) == (2, pytest.approx(outcome.json[0]["sbp_mmhg"] - 125.5))
    refused(cli("measure", "--manifest", manifest, "--table", manifest), "overwritten")

    pd.DataFrame(rows[:2]).to_csv(manifest, index=False)
    refused(cli("calibrate", "--manifest", manifest, "--out", own), "needs 19")
    pd.DataFrame(rows).to_csv(manifest, index=False)
    assert cli("calibrate", "--manifest", manifest, "--out", own).status == 0
    reading = measure(clean, calibration=own)
    assert reading.sbp_interval_mmhg == pytest.approx((reading.sbp_mmhg, 143), abs=0.2)
    own.write_text("{}")
    refused(cli("measure", tmp_path / "one.csv", "--calibration", own), "own.json", "korotkoff calibrate")


def test_every_public_name_is_documented():
    assert all(getattr(korotkoff, name).__doc__ for name in korotkoff.__all__)
