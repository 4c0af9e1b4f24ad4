import subprocess
import sys
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from breathing_traces import RATE_HZ, breathing_recording, deflating_recording
from scipy.signal import welch
from scipy.stats import median_abs_deviation

from korotkoff.errors import KorotkoffError
from korotkoff.io.write import write_recording
from korotkoff.recording import Recording, Signal
from korotkoff.respiration import spectrum
from korotkoff.respiration.estimate import estimate_respiration
from korotkoff.respiration.faults import robust_sd
from korotkoff.respiration.settings import RespirationSettings

BIN_HZ = 1 / 64
ESTIMATES = ("pulse_hz", "sound_hz", "combined_hz")


def only_window(recording, **arguments):
    (window,) = estimate_respiration(recording, **arguments).windows
    return window


def spoilt(recording, role, value, start_s, end_s):
    signal = getattr(recording, role)
    samples = np.where((signal.times_s >= start_s) & (signal.times_s < end_s), value, signal.samples)
    return replace(recording, **{role: replace(signal, samples=samples)})


@pytest.mark.parametrize("rate_hz", [0.125, 0.2, 0.3, 0.44])
@pytest.mark.parametrize("with_ecg", [True, False])
def test_rate_and_depth_are_recovered(rate_hz, with_ecg):
    recording = breathing_recording(rate_hz)
    window = only_window(recording if with_ecg else replace(recording, ecg=None))
    for name in ("reference_hz", *ESTIMATES):
        assert getattr(window, name) == pytest.approx(rate_hz, abs=BIN_HZ)
    assert window.pulse_modulated and window.sound_modulated
    assert window.pulse_depth == pytest.approx(0.3, abs=0.02)
    assert window.sound_depth == pytest.approx(0.8, abs=0.04)
    assert window.respiratory_depth == pytest.approx(3, rel=0.05)
    assert window.pulse_rate_bpm == pytest.approx(73, abs=0.3)
    assert window.rr_s == (pytest.approx(60 / 73, abs=0.001) if with_ecg else None)


@pytest.mark.parametrize(
    ("pulse_lag", "sound_lag", "expected"),
    [(0.1, 0.3, (0.1, 0.3, 0.2)), (-0.2, -0.35, (-0.2, -0.35, -0.15)), (0.45, 0.56, (0.45, -0.44, 0.11))],
)
@pytest.mark.parametrize("rate_hz", [0.2, 0.3])
def test_phase_is_positive_for_a_lag_and_wraps(pulse_lag, sound_lag, expected, rate_hz):
    window = only_window(breathing_recording(rate_hz, pulse_lag=pulse_lag, sound_lag=sound_lag))
    found = window.resp_pulse_phase, window.resp_sound_phase, window.pulse_sound_phase
    assert found == pytest.approx(expected, abs=0.015)


def test_the_spectrum_is_scipys_welch():
    samples = np.random.default_rng(0).normal(size=80)
    ours, theirs = (
        spectrum.power_spectrum(samples),
        welch(samples, 4, "hamming", 80, nfft=256, detrend="linear")[1],
    )
    assert ours[1:-1] / ours[1] == pytest.approx(theirs[1:-1] / theirs[1])


def test_a_long_window_is_read_to_its_end():
    time_s = np.arange(2000) / 10
    resp = np.where(time_s < 130, np.sin(2 * np.pi * 0.2 * time_s), 3 * np.sin(2 * np.pi * 0.375 * time_s))
    assert only_window(Recording(resp=Signal(resp, 10))).reference_hz == 0.375
    samples = np.random.default_rng(0).normal(size=512)
    expected = welch(samples, window="hamming", nperseg=256, detrend="linear")[1]
    assert spectrum.power_spectrum(samples) == pytest.approx(expected)


def test_the_robust_sd_is_scipys():
    for values in (np.random.default_rng(0).normal(size=(3, count)) for count in (8, 9)):
        assert robust_sd(values) == pytest.approx(median_abs_deviation(values, axis=-1, scale="normal"))


def test_a_part_of_a_recording_keeps_its_clock_and_a_missed_beat_leaves_the_rate():
    ecg = breathing_recording(duration_s=55).ecg
    samples = np.where(np.abs(ecg.times_s - 0.3 - 30 * 60 / 73) < 0.4, 0, ecg.samples)
    samples += np.random.default_rng(0).normal(0, 0.005, len(samples))
    part = Recording(ecg=replace(ecg, samples=samples).between(15, 55))
    windows = estimate_respiration(part, window_s=20).windows
    assert [(window.start_s, window.end_s) for window in windows] == [(15, 35), (35, 55)]
    assert (windows[0].pulse_rate_bpm, windows[0].rr_s) == pytest.approx((73, 60 / 73), rel=0.005)


def test_concentration_is_the_share_of_power_at_the_peak():
    time_s = np.arange(6400) / 100
    resp = Signal(2 * np.sin(2 * np.pi * 0.2 * time_s) + np.sin(2 * np.pi * 0.4 * time_s), 100)
    assert only_window(Recording(resp=resp)).concentration == pytest.approx(4 / 5, abs=0.01)


def test_the_combined_rate_ignores_the_respiration_channel():
    recording = breathing_recording(0.2)
    misled = only_window(replace(recording, resp=breathing_recording(0.4).resp))
    blind = only_window(replace(recording, resp=None))
    assert (misled.combined_hz, misled.confidence) == (blind.combined_hz, blind.confidence)
    assert misled.pulse_modulated is False and blind.pulse_modulated is None


@pytest.mark.parametrize(("role", "known"), [("cuff", "pulse_hz"), ("sound", "sound_hz")])
def test_one_channel_is_enough(role, known):
    window = only_window(Recording(**{role: getattr(breathing_recording(), role)}))
    assert getattr(window, known) == window.combined_hz == 0.25
    assert set(window.reasons) == {"reference_hz", "pulse_hz", "sound_hz"} - {known}
    assert set(window.without_channel) == set(window.reasons)


def test_a_pulse_waves_feet_may_come_late():
    late = breathing_recording(foot_after_r_s=0.4)
    window = only_window(Recording(pulse=late.cuff, ecg=late.ecg, resp=late.resp))
    assert (window.pulse_depth, window.resp_pulse_phase) == pytest.approx((0.3, 0.3), abs=0.02)


@pytest.mark.parametrize(("value", "end_s"), [(np.nan, 31), (95.0, 31), (96.0, 26)])
def test_damage_costs_only_its_own_window_and_channel(value, end_s):
    result = estimate_respiration(
        spoilt(breathing_recording(duration_s=65), "cuff", value, 25, end_s), window_s=20
    )
    assert [window.start_s for window in result.windows] == [0, 20, 40]
    assert [window.pulse_hz for window in result.windows] == [0.25, None, 0.25]
    assert f"missing or frozen from 25.0 to {end_s:.1f} s" in result.windows[1].reasons["pulse_hz"]
    assert result.windows[1].sound_hz == result.windows[1].combined_hz == 0.25
    assert "last 5 s" in result.warnings[0]


def test_a_lost_ecg_is_named_and_the_rest_goes_on():
    recording = spoilt(breathing_recording(duration_s=60), "ecg", np.nan, 20, 60)
    windows = estimate_respiration(recording, window_s=20).windows
    assert [window.resp_sound_phase for window in windows] == pytest.approx([0.3] * 3, abs=0.02)
    assert windows[1].rr_s is None and "the ECG is not used" in windows[1].warnings[0]


def noise():
    return Signal(np.random.default_rng(1).normal(size=40_000), RATE_HZ)


@pytest.mark.parametrize(
    ("make", "rates", "reason"),
    [
        (lambda: breathing_recording(0.2, pulse_bpm=36), ESTIMATES, "too slow for the band"),
        (lambda: breathing_recording(pulse_bpm=40, duration_s=10), ESTIMATES, "too few beats"),
        (lambda: breathing_recording(pulse_depth=0, sound_depth=0, pulse_bpm=75), ESTIMATES, "not vary"),
        (lambda: breathing_recording(0.62, pulse_bpm=110), ["reference_hz", "combined_hz"], "the band"),
        (lambda: breathing_recording(cuff_mmhg=lambda time_s: 60 + 3 * time_s), ["pulse_hz"], "not held"),
        (lambda: replace(breathing_recording(), sound=noise()), ["sound_hz"], "no sounds stand out"),
        (lambda: spoilt(breathing_recording(), "resp", 0.0, 0, 20), ["reference_hz"], "flat"),
        (lambda: Recording(pulse=noise(), ecg=noise()), ["pulse_hz", "combined_hz"], "no "),
    ],
)
def test_no_rate_is_made_up(make, rates, reason):
    window = only_window(make())
    for name in rates:
        assert getattr(window, name) is None
        assert reason in window.reasons[name]


def test_a_deflation_is_analysed_from_sbp_to_dbp():
    result = estimate_respiration(deflating_recording(), sbp_mmhg=120, dbp_mmhg=75)
    (window,) = result.windows
    assert (result.preset, result.pulse_pressure_mmhg, result.pressures_from) == ("dimarco2012", 45, "given")
    assert (window.start_s, window.end_s) == pytest.approx((12, 30), abs=0.1)
    assert (window.reference_hz, window.sound_hz, window.combined_hz) == (0.25, 0.25, 0.25)
    assert (window.sound_depth, window.resp_sound_phase) == pytest.approx((0.8, 0.3), abs=0.04)


def test_a_slow_pulse_caps_a_deflations_band():
    window = only_window(deflating_recording(0.25, pulse_bpm=44), sbp_mmhg=125, dbp_mmhg=70)
    assert window.band_hz == pytest.approx((0.1, 44 / 120), abs=0.01)
    assert window.sound_hz == 0.25
    assert "would look the same" in window.warnings[0]


def test_pressures_not_given_are_measured(monkeypatch):
    reading = SimpleNamespace(quality="doubtful", sbp_mmhg=120.0, dbp_mmhg=75.0, warnings=["faint sounds"])
    monkeypatch.setattr("korotkoff.pressure.measurement.measure", lambda recording: reading)
    result = estimate_respiration(deflating_recording())
    assert (result.pressures_from, result.sbp_mmhg) == ("measured", 120)
    assert "faint sounds" in result.warnings[0]
    reading.quality = "rejected"
    with pytest.raises(KorotkoffError, match=r"could not be measured.*--sbp"):
        estimate_respiration(deflating_recording())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            {"sbp_mmhg": 100, "dbp_mmhg": 80},
            r"lasts [78]\.\d s, under the 10 s.*deflate at 2.0 mmHg/s or less",
        ),
        ({"sbp_mmhg": 170, "dbp_mmhg": 80}, "does not cover"),
        ({"sbp_mmhg": 80, "dbp_mmhg": 120}, "SBP above DBP"),
        ({"sbp_mmhg": 120}, "only one"),
        ({"window_s": 5}, "at least 10 s"),
        ({"window_s": 50}, "less than one window"),
        ({"window_s": 20, "preset": "dimarco2012"}, "takes no window"),
        ({"preset": "zheng"}, "zheng2014 or dimarco2012"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(KorotkoffError, match=message):
        estimate_respiration(deflating_recording(), **arguments)


def test_settings_widen_the_band():
    wide = RespirationSettings(name="infant", band_hz=(0.3, 0.9))
    window = only_window(breathing_recording(0.625, pulse_bpm=125), preset=wide)
    assert window.reference_hz == window.sound_hz == window.combined_hz == 0.625


def test_the_command_goes_on_past_a_bad_file(cli, tmp_path):
    write_recording(breathing_recording(), tmp_path / "good.csv")
    outcome = cli("respiration", tmp_path / "absent.csv", tmp_path / "good.csv", "--json")
    bad, good = outcome.json
    assert outcome.status == 2 and "absent.csv" in bad["error"]
    assert [good["windows"][0][key] for key in ("start_s", "reference_hz", *ESTIMATES)] == [0, *[0.25] * 4]
    assert "0.250" in cli("respiration", tmp_path / "good.csv").stdout


def test_torch_is_not_imported(tmp_path):
    write_recording(deflating_recording(), tmp_path / "a.csv")
    script = (
        "import sys; from korotkoff.cli import app; app(sys.argv[1:], standalone_mode=False); "
        "sys.exit('torch' in sys.modules)"
    )
    arguments = ["respiration", tmp_path / "a.csv", "--sbp", "120", "--dbp", "75"]
    done = subprocess.run([sys.executable, "-c", script, *arguments], capture_output=True, text=True)
    assert done.returncode == 0 and "dimarco2012" in done.stdout


def test_real_records(cli, real_data):
    windows = []
    for path in sorted((real_data / "respiration").glob("*_signals.csv.gz")):
        channels = "--pulse", "ART" if "_07_" in path.name else "ABP", "--ecg", "II", "--resp", "RESP"
        windows += cli("respiration", path, "--window", 20, "--json", *channels).json[0]["windows"]

    def share(key):
        return np.mean([abs((window[key] or 9) - window["reference_hz"]) <= BIN_HZ for window in windows])

    assert len(windows) == 120
    assert share("pulse_hz") == pytest.approx(0.62, abs=0.05)
    assert share("combined_hz") >= 0.85
