"""Traits of rigs' files that could give a wrong number: rates, codes, clocks, units and summaries."""

import errno
import gzip
from pathlib import Path

import numpy as np
import pytest
from ecg_traces import beat_times, make_ecg
from recording_files import CUFF, RATE_HZ, SOUND, TIME_S, lines, saved
from scipy.io import savemat

from korotkoff import KorotkoffError, ReadOptions, Recording, Signal, read_recording
from korotkoff.io.read import inspect_file
from korotkoff.io.tables.load import read_table
from korotkoff.signals.ecg import find_qrs

SLOW = CUFF[::5]  # at 100 Hz


@pytest.fixture
def read(tmp_path):
    def read(header, *columns, **options):
        path = saved(tmp_path / "a.csv", f"{header}\n{lines(',', *columns)}")
        return read_recording(path, ReadOptions(**options))

    return read


@pytest.mark.parametrize(
    "variables",
    [
        {"cuff": SLOW, "sound": SOUND, "fs": 100, "fs_sound": 500},
        {"cuff": SLOW, "sound": SOUND, "Fs": 500, "cuffFs": 100},
        {"pressure": SLOW, "sound": SOUND, "fs_cuff": 100, "mic_sample_rate_khz": 0.5},
        {"cuff": SLOW, "sound": SOUND, "fs1": 500, "fs": 100},
        {"cuff": SLOW, "sound": SOUND, "cuff_rate": 100, "sound_hz": 500},
        {"cuff": SLOW, "sound": SOUND, "fs": [100, 500]},
        {"cuff": SLOW, "sound": SOUND, "dt": 0.01, "dt_sound_ms": 2},
        {"cuff": SLOW, "sound": SOUND, "fs": 500, "cuff_rate": 3, "pulse_rate": 100},
        {"cuff": SLOW, "sound": SOUND, "fs": 500, "t": TIME_S, "t_cuff": TIME_S[::5]},
        {"cuff": {"data": SLOW, "fs": 100}, "sound": {"data": SOUND, "fs": 500}},
        {
            "v_Ch1": {"title": "Cuff", "interval": 0.01, "start": 7.0, "values": SLOW},
            "v_Ch2": {"title": "Mic", "interval": 0.002, "start": 7.0, "values": SOUND},
        },
    ],
    ids=lambda variables: " ".join(variables),
)
def test_each_array_gets_its_own_rate(tmp_path, variables):
    savemat(tmp_path / "a.mat", variables)
    recording = read_recording(tmp_path / "a.mat")
    if variables.get("cuff_rate") == 3:  # neither is a sampling rate, so the lengths are all that can warn
        assert "a rate of its own" in recording.notes[0]
        return
    assert (recording.cuff.rate_hz, recording.sound.rate_hz) == (100, 500)
    assert recording.cuff.start_s == recording.sound.start_s == 0


def test_a_pulse_rate_is_no_sampling_rate(tmp_path):
    np.savez(tmp_path / "a.npz", pulse=SOUND, pulse_rate=72)
    assert inspect_file(tmp_path / "a.npz").channels[0].rate_hz is None


@pytest.mark.parametrize("codes", [[9.9e37], [-9999], [999], [32767], [9.9e37, -9.9e37, 9.91e37], [123456.7]])
@pytest.mark.parametrize("role", ["cuff", "sound"])
def test_an_instruments_code_is_a_missing_sample(read, codes, role):
    columns, lost = {"cuff": CUFF.copy(), "sound": SOUND.copy()}, np.arange(300, 300 + 30 * len(codes))
    columns[role][lost] = np.repeat(codes, 30)
    for recording in (
        read("time_s,cuff,sound", TIME_S, *columns.values()),
        Recording.from_arrays(rate_hz=500, **columns),
    ):
        assert np.flatnonzero(np.isnan(getattr(recording, role).samples)).tolist() == lost.tolist()
        assert "code" in recording.notes[0]


def test_a_loud_tap_in_a_quiet_room_is_no_code():
    sound = 1e-4 * np.random.default_rng(0).normal(size=60_000)
    sound[100:200] += np.sin(np.arange(100) * 0.9) * np.exp(-np.arange(100) / 8)
    assert Recording.from_arrays(rate_hz=500, sound=sound).notes == ()


@pytest.mark.parametrize("code", [-9999, -99, 12])
def test_one_wild_sample_hides_no_heartbeats(code):
    onsets_s = beat_times(70, 12)
    samples = make_ecg(onsets_s, 12).samples
    samples[round(500 * (onsets_s[5] + 0.5))] = code
    found_s = find_qrs(Signal(samples, 500)).onset_s
    assert (np.abs(found_s[:, None] - onsets_s).min(axis=0) < 0.02).all()


@pytest.mark.parametrize("mark", ["∞", "inf", "Infinity", "+OVER", "1.#INF"])
def test_what_is_over_a_scopes_range_is_clipped(read, mark):
    cuff = [mark if value > 140 else value for value in CUFF]
    sound = ["-∞" if value < -0.45 else value for value in SOUND]
    recording = read("time_s,cuff,sound", TIME_S, cuff, sound)
    assert recording.cuff.samples == pytest.approx(np.minimum(CUFF, 140), abs=0.1)
    assert recording.sound.samples == pytest.approx(np.maximum(SOUND, -0.45), abs=0.01)
    assert ["clipped" in note for note in recording.notes] == [True, True]


@pytest.mark.parametrize("value", [0, 512])
def test_a_dead_microphone_is_a_doubt(read, value):
    recording = read("time_s,cuff,sound", TIME_S, CUFF, [value] * len(CUFF))
    assert [(finding.code, finding.quality) for finding in recording.findings] == [("no-sounds", "doubtful")]


STEPS = np.arange(1000)


@pytest.mark.parametrize(
    ("name", "stamps"),
    [
        ("time_ms", (65_000 + 2 * STEPS) % 2**16),
        ("time_ms", (2 * STEPS + 65_001) % 2**16 - 2**15),
        ("micros", (2000 * STEPS - 777_777) % 2**32),
        ("micros", 2000 * STEPS % 2**16),
        ("time_s", (65_000 + 2 * STEPS) % 2**16 / 1000),
        ("time_s", (59_000 + 2 * STEPS) % 60_000 / 1000),
        ("Time", 45_000.4 + TIME_S / 86_400),
        ("Time", 738_000.4 + TIME_S / 86_400),
        ("Time (days)", TIME_S / 86_400),
    ],
    ids=["16 bits", "signed", "32 bits", "often", "divided", "a dial", "Excel", "MATLAB", "days"],
)
def test_a_clock_that_overflows_or_counts_days_gives_one_recording(read, name, stamps):
    cuff = read(f"{name},cuff", stamps, CUFF).cuff
    assert cuff.rate_hz == pytest.approx(RATE_HZ, rel=1e-5) and cuff.samples == pytest.approx(CUFF, abs=0.01)


def test_recordings_of_a_minute_each_are_still_blocks(read):
    with pytest.raises(KorotkoffError, match="2 separately"):
        read("time_s,cuff", np.arange(1200) % 600 / 10, np.resize(CUFF, 1200))


def test_a_fraction_of_a_day_is_refused_with_its_option(read):
    with pytest.raises(KorotkoffError, match="days"):
        read("Time,cuff", 0.4 + TIME_S / 86_400, CUFF)
    assert read("Time,cuff", 0.4 + TIME_S / 86_400, CUFF, time_unit="d").cuff.rate_hz == pytest.approx(
        RATE_HZ
    )


@pytest.mark.parametrize(
    "unit", ["(millib.r)", "(b.r)", "(kP4)", "[p.i]", "(Tprr)", "(cmH?O)", "mil?ibar", "(h\ufffda)"]
)
def test_a_garbled_unit_is_not_taken_as_mmhg(read, unit):
    with pytest.raises(KorotkoffError, match="no known unit"):
        read(f"time_s,Pressure {unit}", TIME_S, CUFF * 1.333)


READINGS = np.random.default_rng(0).integers([100, 60], [150, 95], (12, 2))
MEAN, SD = ("{:.1f},{:.1f}".format(*values) for values in (READINGS.mean(0), READINGS.std(0, ddof=1)))


@pytest.mark.parametrize(
    ("closing", "people"),
    [
        (f"Mean,{MEAN}\nSD,{SD}", []),
        (f"SD,{SD}\nAverage:,{MEAN}\nMin,100,60\nMax,150,95\nn,12,12", []),
        ("Mean ± SD,120 ± 9,80 ± 7", []),
        (f",{MEAN}\n,{SD}", []),
        (f"Keskiarvo,{MEAN}\nKeskihajonta,{SD}", []),
        (f"Mean,{MEAN}\np99,120,80", ["p99"]),
        (f"Max,120,80\nMean,{MEAN}", ["Max"]),
        ("SD,120,80", ["SD"]),
    ],
)
@pytest.mark.parametrize("order", [1, -1])
def test_rows_that_sum_up_are_no_subjects(tmp_path, closing, people, order):
    rows = "".join(f"p{n},{sbp},{dbp}\n" for n, (sbp, dbp) in enumerate(READINGS))
    text = "\n".join(
        ",".join(row.split(",")[::order]) for row in f"subject,sbp,dbp\n{rows}{closing}".split("\n")
    )
    table = read_table(saved(tmp_path / "a.csv", text), numeric=("sbp", "dbp"))
    assert table["subject"].tolist() == [f"p{n}" for n in range(12)] + people


def write_tdms(path, starts_s, cuff_properties=()):
    """Half a second in each segment. The sound is written in one piece."""
    library, began = pytest.importorskip("nptdms"), np.datetime64("2024-03-01T10:00:00")
    timing = {"wf_increment": 1 / RATE_HZ, "wf_start_time": began}
    with library.TdmsWriter(path) as writer:
        writer.write_segment([library.ChannelObject("G", "Mic", SOUND, timing)])
        for part, start_s in zip(np.split(CUFF, 4), starts_s, strict=True):
            stamp = {"wf_start_time": began + np.timedelta64(round(1000 * start_s), "ms")}
            writer.write_segment(
                [library.ChannelObject("G", "Cuff", part, timing | stamp | dict(cuff_properties))]
            )
    return path


@pytest.mark.parametrize(
    ("starts_s", "lost"),
    [([0, 0.5, 1, 1.5], 0), ([0, 0, 0, 0], 0), ([0, 0.51, 0.995, 1.52], 0), ([0, 0.5, 4, 4.5], 1500)],
)
def test_stamped_tdms_segments_keep_their_start_and_their_pauses(tmp_path, starts_s, lost):
    recording = read_recording(write_tdms(tmp_path / "a.tdms", starts_s))
    assert recording.cuff.start_s == recording.sound.start_s == 0
    np.testing.assert_array_equal(recording.cuff.samples, np.insert(CUFF, 500, [np.nan] * lost))


def test_a_long_pause_in_tdms_starts_a_block(tmp_path):
    path = write_tdms(tmp_path / "a.tdms", [0, 0.5, 600, 600.5])
    np.testing.assert_array_equal(read_recording(path, ReadOptions(block=2)).cuff.samples, CUFF[500:])


def test_a_tdms_scale_that_cannot_be_applied_is_named(tmp_path):
    scale = {"unit_string": "mmHg", "NI_Number_Of_Scales": 1, "NI_Scale[0]_Scale_Type": "Logarithmic"}
    path = write_tdms(tmp_path / "a.tdms", [0] * 4, scale)
    with pytest.raises(KorotkoffError, match="Logarithmic scale"):
        read_recording(path)
    assert read_recording(path, ReadOptions(cuff_scale=2)).cuff.samples == pytest.approx(2 * CUFF)


COUNTS = np.round(CUFF * 100).astype("<i2")


@pytest.mark.parametrize("total", [" 1200", ""])
@pytest.mark.parametrize("layout", [False, True])
def test_wfdb_segments_are_joined_across_a_gap(tmp_path, total, layout):
    pytest.importorskip("wfdb")
    for name, part in (("one", COUNTS[:400]), ("two", COUNTS[400:])):
        part.tofile(tmp_path / f"{name}.dat")
        saved(tmp_path / f"{name}.hea", f"{name} 1 500 {len(part)}\n{name}.dat 16 100/mmHg 16 0 0 0 0 Cuff\n")
    saved(tmp_path / "plan.hea", "plan 1 500 0\n~ 0 100/mmHg 16 0 0 0 0 Cuff\n")
    saved(
        tmp_path / "a.hea",
        f"a/{3 + layout} 1 500{total}\n" + "plan 0\n" * layout + "one 400\n~ 200\ntwo 600\n",
    )
    cuff = read_recording(tmp_path / "a.hea").cuff
    np.testing.assert_allclose(cuff.samples, np.insert(COUNTS / 100, 400, [np.nan] * 200))


def test_wfdb_skew_counts_frames_at_any_rate(tmp_path):
    pytest.importorskip("wfdb")
    np.column_stack([COUNTS[::2], COUNTS.reshape(-1, 2)]).astype("<i2").tofile(tmp_path / "a.dat")
    signals = "a.dat 16 100/mmHg 16 0 0 0 0 Cuff\na.dat 16x2:3 100/mV 16 0 0 0 0 Mic\n"
    recording = read_recording(saved(tmp_path / "a.hea", f"a 2 250 500\n{signals}"))
    np.testing.assert_allclose(recording.cuff.samples, COUNTS[::2] / 100)
    np.testing.assert_allclose(recording.sound.samples, np.append(COUNTS[6:] / 100, [np.nan] * 6))


def test_a_full_temporary_folder_is_not_blamed_on_the_file(tmp_path, monkeypatch):
    path, opened = saved(tmp_path / "a.csv.gz", gzip.compress(b"time_s,cuff\n0,1\n")), Path.open

    def full(self, mode="r", *arguments, **options):
        if "w" in mode:
            raise OSError(errno.ENOSPC, "No space left on device")
        return opened(self, mode, *arguments, **options)

    monkeypatch.setattr(Path, "open", full)
    with pytest.raises(KorotkoffError, match=r"temporary folder.*No space.*TMPDIR"):
        read_recording(path)
