"""Figures of the respiration study against values that are worked out by hand."""

import numpy as np
import pandas as pd
import pytest
from breathing_traces import breathing_recording, deflating_recording

from korotkoff import Recording, RespirationSettings, Signal, estimate_respiration, study_respiration
from korotkoff.io.write import write_recording
from korotkoff.respiration import combined, spectrum
from korotkoff.signals.sound import amplitude
from korotkoff.studies.within_subject import paired_tests


def test_a_change_in_percent_is_of_each_subjects_own_baseline():
    cells = pd.DataFrame(
        {"subject": list("aabb"), "breathing": ["normal", "deep"] * 2, "depth": [1.0, 2, 4, 5]}
    )
    (row,) = paired_tests(cells, {"breathing": ("normal", "deep")}, "depth")
    assert (row["mean"], row["percent"], row["percent_sd"]) == pytest.approx((1, 62.5, 75 / np.sqrt(2)))


def test_concentration_is_a_share_of_the_band_alone():
    power = np.zeros(len(spectrum.FREQUENCIES_HZ))
    power[[2, 16, 17, 26]] = 50, 6, 1, 3  # at 64ths of a hertz: the first lies below the band
    assert spectrum.concentration(power, (0.1, 0.5), 1 / 64) == pytest.approx(0.7)


def test_the_band_ends_at_half_the_slowest_pulse_rate():
    recording = deflating_recording(pulse_bpm=60.0)
    times_s = recording.cuff.times_s
    warped_s = times_s + 0.2 * np.sin(2 * np.pi * times_s / 10) * 10 / (2 * np.pi)  # 48 to 72 a minute
    for role in ("cuff", "sound", "ecg"):
        samples = getattr(recording, role).samples
        ramp = 150 - 2.5 * times_s if role == "cuff" else 0
        samples[:] = ramp + np.interp(warped_s, times_s, samples - ramp)
    (window,) = estimate_respiration(recording, sbp_mmhg=120, dbp_mmhg=75).windows
    assert window.band_hz[1] == pytest.approx(48 / 60 / 2, abs=0.01)


@pytest.mark.parametrize("rival_bin", [10, 24])
def test_confidence_falls_with_a_rival_on_either_side_of_the_peak(rival_bin):
    votes = np.zeros(len(spectrum.FREQUENCIES_HZ))
    votes[[16, 17, rival_bin]] = 8, 7, 6  # the neighbouring bin is the same peak
    assert combined._confidence(votes, 16 / 64, spectrum.in_band((0.1, 0.5))) == pytest.approx(1 - 6 / 8)


def test_a_sounds_contrast_is_against_the_quiet_part_of_its_beat():
    samples = np.resize([1.0, -1.0], 2000) * np.repeat([1, 1, 20, 5, 1, 1, 1, 1, 1, 1], 200)
    assert amplitude.contrasts(Signal(samples, 2000), [0.0], [1.0]) == pytest.approx([20])


@pytest.mark.parametrize("edge_hz", [59, 1000])
def test_the_sounds_filter_halves_the_power_at_the_papers_band_edges(edge_hz):
    tone = Signal(np.sin(2 * np.pi * edge_hz * np.arange(16_000) / 8000), 8000)
    passed = amplitude.band_pass(tone, RespirationSettings().sound_band_hz).samples[8000:]
    assert passed.var() / tone.samples.var() == pytest.approx(0.5, abs=0.01)


def test_each_window_gets_its_own_breathing_and_pulse():
    halves = (
        breathing_recording(0.1875, pulse_bpm=60, pulse_depth=0.2, sound_depth=0.5, sound_lag=0.1),
        breathing_recording(0.3125, pulse_bpm=90, pulse_depth=0.4, sound_depth=0.9, sound_lag=0.3),
    )
    joined = {
        role: Signal(np.concatenate([getattr(half, role).samples for half in halves]), 2000)
        for role in ("cuff", "sound", "ecg", "resp")
    }
    table = estimate_respiration(Recording(**joined), window_s=20).to_frame()
    expected = {
        "reference_hz": (0.1875, 0.3125),
        "sound_hz": (0.1875, 0.3125),
        "pulse_rate_bpm": (60, 90),
        "rr_s": (1, 2 / 3),
        "pulse_depth": (0.2, 0.4),
        "sound_depth": (0.5, 0.9),
        "resp_sound_phase": (0.1, 0.3),
    }
    for name, values in expected.items():
        assert table[name].tolist() == pytest.approx(values, rel=0.02, abs=0.03), name


def test_each_row_of_a_study_gets_its_own_pressures(tmp_path):
    write_recording(deflating_recording(), tmp_path / "a.csv")
    rows = ["a.csv,a,normal,120,75", "a.csv,a,deep,130,70", "a.csv,b,deep,110,80", "a.csv,b,normal,115,65"]
    (tmp_path / "m.csv").write_text("\n".join(["file,subject,breathing,sbp,dbp", *rows]))
    study = study_respiration(tmp_path / "m.csv")
    assert study.windows["start_s"].tolist() == pytest.approx([12, 8, 16, 14], abs=0.1)
    assert study.windows["end_s"].tolist() == pytest.approx([30, 32, 28, 34], abs=0.1)
    changes = study.paired.set_index("measure")["mean"]  # deep less normal
    assert changes[["sbp_mmhg", "dbp_mmhg", "pulse_pressure_mmhg"]].tolist() == [2.5, 5, -2.5]


def test_a_short_deflation_keeps_its_pressures_and_its_doubts_in_a_study(tmp_path):
    write_recording(deflating_recording(pulse_bpm=66), tmp_path / "a.csv")
    rows = [
        "a.csv,a,normal,120,75,good,",
        "a.csv,a,deep,120,73,doubtful,Noisy end.",
        "a.csv,b,normal,110,80,good,",
        "a.csv,b,deep,110,96,good,",  # 5.6 s, and 6 beats
    ]
    (tmp_path / "m.csv").write_text("\n".join(["file,subject,breathing,sbp,dbp,quality,warnings", *rows]))
    study = study_respiration(tmp_path / "m.csv", by=["breathing"], out=tmp_path / "out")
    paired = study.paired.set_index("measure")
    assert paired.loc["dbp_mmhg", ["n", "mean"]].tolist() == [2, (-2 + 16) / 2]
    assert (
        paired.loc["pulse_rate_bpm", "n"] == 2
        and study.means.query("measure == 'pulse_depth'")["n"].max() == 1
    )
    short = study.windows.iloc[3]
    assert short["pulse_rate_bpm"] == pytest.approx(66, abs=1)
    assert short[["pulse_hz", "sound_hz", "reference_hz", "sound_depth"]].isna().all()
    assert study.left_out["reason"].str.contains("deflate at 1.4 mmHg/s or less").any()
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "Noisy end." in page and "SBP and DBP: 4 given" in page
