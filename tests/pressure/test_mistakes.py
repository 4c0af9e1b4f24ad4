"""What a tired student does with a microphone. The constructed arm is 124/78."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from constructed import RATE_HZ, deflation
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import butter, resample_poly, sosfilt

from korotkoff import KorotkoffError, Recording, Signal, measure, read_recording
from korotkoff.io.tables.manifest import read_manifest
from korotkoff.io.write import write_recording
from korotkoff.simulate.deflation import simulate_deflation

CLEAN, VARIED = deflation(), deflation(uneven=0.06)
ROOM = deflation(loudness=0).sound.samples
CUFF_MMHG = 165 - 2.5 * CLEAN.sound.times_s


def hearing(samples, recording=CLEAN, rate_hz=RATE_HZ):
    return measure(replace(recording, sound=Signal(samples, rate_hz)))


def taps_times(gain):
    return ROOM + gain * (CLEAN.sound.samples - ROOM)


def doubts(reading):
    return {finding.code: finding.end for finding in reading.findings}


def holds(interval, mmhg):
    return interval[0] <= mmhg <= interval[1]


@pytest.mark.parametrize(
    ("gain", "code", "end"),
    [
        (CUFF_MMHG > 100, "sounds-stop-early", "dbp"),
        (CUFF_MMHG > 91, "sounds-stop-early", "dbp"),
        (10 ** (np.clip(CUFF_MMHG - 104, -20, 0) / 4), "sounds-stop-early", "dbp"),
        (CUFF_MMHG < 100, "sounds-begin-late", "sbp"),
        (CUFF_MMHG < 112, "sounds-begin-late", "sbp"),
    ],
)
def test_a_microphone_off_the_artery_is_named_and_only_that_end_is_widened(gain, code, end):
    reading = hearing(taps_times(gain))
    assert (reading.quality, doubts(reading)) == ("doubtful", {code: end})
    assert holds(reading.sbp_interval_mmhg, 124) and holds(reading.dbp_interval_mmhg, 78)
    assert np.ptp(reading.sbp_interval_mmhg if end == "dbp" else reading.dbp_interval_mmhg) < 8


@pytest.mark.parametrize("change", ["quieter", "duller"])
def test_a_room_that_changes_at_an_end_is_noticed_with_no_cuff(change):
    lifted = 0.3 * ROOM if change == "quieter" else sosfilt(butter(2, 90, fs=RATE_HZ, output="sos"), ROOM)
    sound = Signal(np.where(CUFF_MMHG > 90, CLEAN.sound.samples, lifted), RATE_HZ)
    assert doubts(measure(Recording(sound=sound)))["room-changes"] == "dbp"
    assert measure(Recording(sound=CLEAN.sound)).quality == "good"


@pytest.mark.parametrize("step_db", [-20, 12])
def test_a_turn_of_the_gain_is_named_with_its_size_and_time(step_db):
    reading = hearing(CLEAN.sound.samples * np.where(CUFF_MMHG > 100, 1, 10 ** (step_db / 20)))
    (finding,) = (finding for finding in reading.findings if finding.code == "gain-changes")
    said_db, said_s = map(float, re.search(r"(\S+) dB at about (\S+) s", finding.text).groups())
    assert (said_db, said_s) == pytest.approx((step_db, (165 - 100) / 2.5), abs=2)
    assert (reading.quality, finding.end) == ("doubtful", "both")
    assert holds(reading.sbp_interval_mmhg, 124) and np.ptp(reading.dbp_interval_mmhg) > 10


def test_a_rumble_that_starts_among_the_sounds_is_no_turn_of_the_gain():
    rumble = 6 * sosfilt(butter(8, 50, fs=RATE_HZ, output="sos"), ROOM)
    assert "gain-changes" not in doubts(hearing(CLEAN.sound.samples + rumble * (CUFF_MMHG < 100)))


@pytest.mark.parametrize("beats", [-7, 5])
def test_a_sound_out_of_step_by_whole_beats_is_not_used(beats):
    shift_s = beats * 60 / 72
    reading = hearing(np.roll(VARIED.sound.samples, round(shift_s * RATE_HZ)), VARIED)
    assert reading.method == "oscillometric" and "out-of-step" in doubts(reading)
    assert f"{abs(shift_s):.1f} s too {'late' if beats > 0 else 'early'}" in reading.warnings[0]
    assert measure(VARIED).quality == "good"


@pytest.mark.parametrize(("name", "shift_s"), [("hum_01_x01", 8.39), ("hum_01_a01", 7.2)])
def test_real_taps_out_of_step_are_not_used_though_some_form_a_ridge(real_data, name, shift_s):
    arrays = np.load(real_data / f"spliced/{name}.npz")
    sound = Signal(np.roll(arrays["sound"].astype(float), round(shift_s * RATE_HZ)), RATE_HZ)
    reading = measure(Recording(Signal(arrays["cuff_mmhg"].astype(float), RATE_HZ, "mmHg"), sound))
    assert reading.method == "oscillometric" and "out-of-step" in doubts(reading)


@pytest.mark.parametrize(("from_mmhg", "is_doubted"), [(116, True), (120, False)])
def test_loud_taps_that_a_detector_leaves_out_are_named(from_mmhg, is_doubted):
    def deaf_at_first(_sound, beat_s):
        return np.where((165 - 2.5 * beat_s <= from_mmhg) & (165 - 2.5 * beat_s >= 78), 0.99, 0.01)

    reading = measure(CLEAN, detector=deaf_at_first)
    assert ("sounds-missed" in doubts(reading)) == is_doubted
    assert not is_doubted or holds(reading.sbp_interval_mmhg, 122)


def test_another_recordings_sound_or_a_wrong_rate_is_not_used():
    assert hearing(deflation(sbp=140, dbp=92).sound.samples, VARIED).method == "oscillometric"
    assert hearing(VARIED.sound.samples, VARIED, RATE_HZ * 44.1 / 48).method == "oscillometric"


@pytest.mark.parametrize(("span_s", "end"), [((0, 30), "dbp"), ((21, 48), "sbp")])
def test_a_sound_recorder_that_missed_an_end_gives_no_number(span_s, end):
    reading = measure(replace(CLEAN, sound=CLEAN.sound.between(*span_s)))
    assert (reading.quality, reading.sbp_mmhg, doubts(reading)) == (
        "rejected",
        None,
        {"sound-incomplete": end},
    )


def test_sounds_far_beyond_the_envelope_are_doubted():
    reading = measure(deflation(dbp=55))
    assert doubts(reading) == {"sounds-overrun": "dbp"} and holds(reading.dbp_interval_mmhg, 80)
    assert doubts(measure(deflation(sbp=146))) == {"sounds-overrun": "sbp"}


def muffled(to_mmhg):
    loud, faint = deflation(loudness=200), deflation(loudness=200, dbp=to_mmhg)
    return replace(
        CLEAN, sound=Signal(loud.sound.samples + 0.08 * (faint.sound.samples - loud.sound.samples), RATE_HZ)
    )


def hearing_down_to(mmhg):
    return lambda _, beat_s: np.where((165 - 2.5 * beat_s <= 124) & (165 - 2.5 * beat_s >= mmhg), 0.99, 0.01)


@pytest.mark.parametrize(("counted_to_mmhg", "phase"), [(78, 4), (66, 5)])
def test_phases_far_apart_give_a_finding_whichever_the_detector_reads(counted_to_mmhg, phase):
    reading = measure(muffled(66), detector=hearing_down_to(counted_to_mmhg))
    assert (reading.phase_iv_mmhg, reading.phase_v_mmhg) == pytest.approx((79, 67), abs=1.2)
    assert (reading.dbp_phase, reading.quality, doubts(reading)) == (
        phase,
        "doubtful",
        {"sounds-muffle": "dbp"},
    )
    assert holds(reading.dbp_interval_mmhg, 68) and holds(reading.dbp_interval_mmhg, 78)
    assert np.ptp(reading.dbp_interval_mmhg) < 16 and "--dbp-phase" in reading.warnings[0]
    assert 165 - 2.5 * np.array(reading.findings[0].span_s) == pytest.approx((78.4, 68), abs=1)


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_a_released_calibration_is_not_widened_up_to_phase_iv(version):
    stored = Path(__file__).parents[1] / "formats" / version / "calibration.json"
    reading = measure(muffled(66), detector=hearing_down_to(66), calibration=stored)
    assert "sounds-muffle" in doubts(reading)
    assert holds(reading.dbp_interval_mmhg, 67) and not holds(reading.dbp_interval_mmhg, 78)


@pytest.mark.parametrize(("phase", "mmhg"), [(4, 79), (5, 67)])
def test_the_phase_can_be_chosen(phase, mmhg):
    reading = measure(muffled(66), dbp_phase=phase)
    assert (reading.dbp_mmhg, 165 - 2.5 * reading.last_sound_s) == pytest.approx((mmhg, mmhg), abs=1.2)
    assert (reading.dbp_phase, reading.quality, doubts(reading)) == (phase, "good", {"sounds-muffle": "dbp"})
    assert np.ptp(reading.dbp_interval_mmhg) < 8
    abrupt = measure(CLEAN, dbp_phase=phase)
    assert (abrupt.dbp_phase, abrupt.phase_iv_mmhg) == (phase, None) and abrupt.dbp_mmhg == pytest.approx(
        78, abs=1
    )


def test_sounds_that_never_vanish_are_read_at_phase_iv_and_say_so():
    for phase in (4, 5):
        reading = measure(muffled(0), detector=hearing_down_to(0), dbp_phase=phase)
        assert (reading.dbp_phase, reading.phase_v_mmhg) == (4, None)
        assert reading.dbp_mmhg == pytest.approx(79, abs=1.2)
        assert doubts(reading) == ({"never-vanish": "dbp"} if phase == 5 else {})
    with pytest.raises(KorotkoffError, match="4 for where"):
        measure(CLEAN, dbp_phase=3)


def test_the_command_and_its_table_give_the_phase_and_the_rest(cli, tmp_path):
    write_recording(muffled(66), tmp_path / "a.csv")
    (line,) = cli(
        "measure", tmp_path / "a.csv", "--dbp-phase", 5, "--table", tmp_path / "t.csv", "--json"
    ).json
    row = pd.read_csv(tmp_path / "t.csv").iloc[0]
    assert (line["dbp_phase"], row.dbp_phase, row.dbp, row.fall_mmhg_per_s) == (5, 5, row.phase_v_mmhg, 2.5)
    assert (row.map_mmhg, row.pulse_rate_bpm, row.phase_iv_mmhg) == pytest.approx((97, 72, 79), abs=1.5)


@pytest.mark.parametrize(("from_s", "end", "mmhg"), [(15.5, "sbp", 124), (31.2, "dbp", 78)])
def test_five_seconds_lost_under_an_even_clock_are_doubted(from_s, end, mmhg):
    lost = slice(round(from_s * RATE_HZ), round((from_s + 5) * RATE_HZ))
    cuff, sound = (replace(one, samples=np.delete(one.samples, lost)) for one in (CLEAN.cuff, CLEAN.sound))
    reading = measure(Recording(cuff, sound))
    (leap,) = (finding for finding in reading.findings if finding.code == "samples-lost")
    assert (reading.quality, leap.end) == ("doubtful", end) and holds(leap.span_s, from_s)
    assert holds(getattr(reading, f"{end}_interval_mmhg"), mmhg)


def test_a_cuff_that_was_not_zeroed_gets_intervals_that_reach_the_truth():
    dump = np.interp(np.arange(4 * RATE_HZ), [0, RATE_HZ], [45, 0])
    trace = np.r_[CLEAN.cuff.samples, dump + 0.05 * ROOM[: len(dump)]] + 20
    reading = measure(replace(CLEAN, cuff=Signal(trace, RATE_HZ, "mmHg")))
    assert doubts(reading) == {"cuff-offset": "both"} and reading.sbp_mmhg > 140
    assert holds(reading.sbp_interval_mmhg, 124) and holds(reading.dbp_interval_mmhg, 78)


def test_an_implausible_pair_is_never_good():
    squeezed = replace(CLEAN, cuff=replace(CLEAN.cuff, samples=CLEAN.cuff.samples * 0.3 + 75))
    reading = measure(squeezed)
    assert reading.sbp_mmhg - reading.dbp_mmhg == pytest.approx(0.3 * 46, abs=1.3)
    assert reading.quality == "doubtful" and doubts(reading)["implausible"] == "both"


def test_an_irregular_rhythm_is_a_number_and_widens_the_interval():
    steady, uneven = measure(CLEAN), measure(deflation(uneven=0.3))
    # Of two uniform intervals within ±0.3, the difference is under 0.6 × (1 − √0.15) in 85 % of pairs.
    assert (steady.irregularity, uneven.irregularity) == pytest.approx((0, 0.37), abs=0.08)
    assert np.ptp(uneven.sbp_interval_mmhg) > 2 * np.ptp(steady.sbp_interval_mmhg)


def test_the_cuff_alone_allows_for_other_ratios():
    """The envelope is 0.3 + 2 × a Gaussian of SD 19 about 97, so each ratio has a closed form."""
    reading = measure(replace(CLEAN, sound=None))
    at = {ratio: 19 * np.sqrt(-2 * np.log((2.3 * ratio - 0.3) / 2)) for ratio in (0.3, 0.8, 0.45, 0.95)}
    highest = max(97 + at[0.3], reading.sbp_mmhg + 12)  # never less than 12 mmHg, however steep the envelope
    assert reading.sbp_interval_mmhg == pytest.approx((97 + at[0.8], highest), abs=2)
    assert reading.dbp_interval_mmhg == pytest.approx((97 - at[0.45], 97 - at[0.95]), abs=2)


def changed(recording, rate_hz, gain, trim_s):
    cuff, sound = (
        Signal(resample_poly(s.samples, rate_hz, round(s.rate_hz), padtype="line"), rate_hz).between(
            trim_s, 1e3
        )
        for s in (recording.cuff, recording.sound)
    )
    return Recording(Signal(cuff.samples, rate_hz, "mmHg"), Signal(gain * sound.samples, rate_hz))


def agrees_or_warns(reading, expected):
    apart = (reading.sbp_mmhg or 0) - expected.sbp_mmhg, (reading.dbp_mmhg or 0) - expected.dbp_mmhg
    return np.abs(apart).max() <= 4 or bool(doubts(reading).keys() - {"fast-deflation"})


@settings(max_examples=10, deadline=None, derandomize=True, database=None)
@given(
    number=st.integers(1, 50),
    rate_hz=st.sampled_from([1000, 2205, 4000]),
    gain=st.sampled_from([-1e4, -1.0, 1e-4]),
    trim_s=st.floats(0, 18),
)
def test_rate_gain_polarity_and_a_trimmed_start_move_no_reading_unsaid(number, rate_hz, gain, trim_s):
    recording = simulate_deflation(number, seed=4100).recording
    assert agrees_or_warns(measure(changed(recording, rate_hz, gain, trim_s)), measure(recording))


def test_a_real_coarse_trace_reads_alike_at_any_rate(real_data):
    recording = read_recording(real_data / "real/p4_coarse.mat")
    expected = measure(recording)
    for rate_hz, gain, trim_s in ((2000, 1, 0), (4000, -3, 0.37), (1000, 0.01, 1.1)):
        assert agrees_or_warns(measure(changed(recording, rate_hz, gain, trim_s)), expected), rate_hz


def test_real_findings_agree_with_what_is_heard(real_data):
    rows = {row.file.name.split(".")[0]: row for row in read_manifest(real_data / "real/manifest.csv")}
    assert measure(rows["p1_tensed"].read()).findings == ()  # its late first taps are no gap
    for name, low_mmhg, high_mmhg in (("p3_relaxed", 88.0, 102.3), ("p4_coarse", 42.7, 64.2)):
        recording = rows[name].read()
        assert "sounds-muffle" in doubts(measure(recording))
        by_phase = [measure(recording, dbp_phase=phase).dbp_mmhg for phase in (5, 4)]
        assert by_phase == pytest.approx((low_mmhg, high_mmhg), abs=4)


@pytest.mark.parametrize("latency_s", [-0.05, 0.06, 0.12])
def test_real_thumps_clear_the_doubt_about_a_slip_behind_any_latency(real_data, latency_s):
    recording = next(
        row for row in read_manifest(real_data / "real/manifest.csv") if "p3_r" in row.name
    ).read()
    late = np.roll(recording.sound.samples, round(latency_s * recording.sound.rate_hz))
    reading = measure(replace(recording, sound=replace(recording.sound, samples=late)), dbp_phase=4)
    assert reading.quality == "good" and np.ptp(reading.dbp_interval_mmhg) < 10


def test_a_sound_with_its_own_clock_is_judged_by_the_envelope_alone(real_data):
    recording = next(
        row for row in read_manifest(real_data / "real/manifest.csv") if "p3_r" in row.name
    ).read()
    assert "sounds-stop-early" not in doubts(measure(recording, dbp_phase=4))
    assert "sounds-stop-early" in doubts(measure(replace(recording, sound_is_joined=True), dbp_phase=4))
