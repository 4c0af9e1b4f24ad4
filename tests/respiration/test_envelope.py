"""Breathing on top of a deflation's rise and fall."""

from dataclasses import replace

import numpy as np
import pytest
from breathing_traces import deflating_recording

from korotkoff.recording import Signal
from korotkoff.respiration import envelope
from korotkoff.respiration.envelope import CLEAR_EVIDENCE, fit_rhythm
from korotkoff.respiration.estimate import estimate_respiration
from korotkoff.signals.sound.amplitude import loudness

BAND_HZ = (0.1, 0.5)
TIME_S = 0.85 * np.arange(22)
HUMP = 0.1 + np.exp(-0.5 * ((TIME_S - 8) / 4) ** 2)


def humped(recording):
    sound = recording.sound
    samples = sound.samples * (0.1 + np.exp(-0.5 * ((sound.times_s - 20) / 3) ** 2))
    return replace(recording, sound=replace(sound, samples=samples))


def window_of(recording, **arguments):
    return estimate_respiration(recording, sbp_mmhg=120, dbp_mmhg=75, **arguments).windows[0]


def test_the_envelope_is_taken_for_breathing_only_in_the_plain_preset():
    recording = humped(deflating_recording(0.3125, sound_depth=0.3))
    window = window_of(recording)
    assert (window.sound_hz, window.sound_modulated, window.warnings) == (0.3125, True, ())
    assert window.resp_sound_phase == pytest.approx(0.3, abs=0.04)
    assert window_of(recording, preset="dimarco2012-plain").sound_hz == 7 / 64


def test_sounds_borrow_no_rate_from_the_pulses_or_the_reference():
    window = window_of(humped(deflating_recording(0.3125, sound_depth=0)))
    assert (window.pulse_hz, window.sound_hz, window.resp_sound_phase) == (0.3125, None, None)
    assert "rise and fall" in window.reasons["sound_hz"]


@pytest.mark.parametrize("rate_hz", [0.14, 0.25, 0.45])
def test_a_click_and_a_silent_first_beat_do_not_move_the_rate(rate_hz):
    sizes = HUMP * (1 + 0.3 * np.sin(2 * np.pi * rate_hz * TIME_S))
    assert fit_rhythm(TIME_S, sizes / HUMP, BAND_HZ, BAND_HZ).swing == pytest.approx(0.3, abs=0.02)
    sizes[[0, 13]] *= [0.02, 4]
    rhythm = fit_rhythm(TIME_S, sizes, BAND_HZ, BAND_HZ)
    assert rhythm.fault("sound") is None and rhythm.rate_hz == pytest.approx(rate_hz, abs=1 / 64)


def test_an_unclear_rhythm_is_refused_or_doubted():
    def fit(*rates_hz):
        sizes = 1 + 0.2 * np.sin(2 * np.pi * np.outer(TIME_S, rates_hz)).sum(axis=1)
        return fit_rhythm(TIME_S, sizes, BAND_HZ, BAND_HZ)

    assert "0.11 Hz or slower" in fit(0.1).fault("sound")
    assert fit(0.2, 0.35).evidence < CLEAR_EVIDENCE < fit(0.2).evidence
    tangled = fit(0.18, 0.29, 0.4)
    assert "no rhythm" in tangled.fault("sound")
    assert "several breathing rates" in replace(tangled, evidence=0).fault("sound")


def test_the_pulses_refute_a_faint_rhythm_in_the_sounds_but_not_a_clear_one(monkeypatch):
    recording = replace(deflating_recording(0.3125), sound=deflating_recording(0.1875, sound_depth=0.3).sound)
    assert window_of(recording).sound_hz == 0.1875
    monkeypatch.setattr(envelope, "CLEAR_EVIDENCE", np.inf)
    assert "at 0.19 Hz, and the pulses show 0.31 Hz" in window_of(recording).reasons["sound_hz"]
    assert window_of(deflating_recording(0.3125, sound_depth=0.3)).sound_hz == 0.3125


def test_noisy_beats_give_mostly_right_rates_and_few_wrong_ones():
    rng, errors_hz = np.random.default_rng(0), []
    for rate_hz in rng.uniform(0.15, 0.4, 200):
        level_db = 2 * np.sin(2 * np.pi * (rate_hz * TIME_S + rng.uniform())) + rng.normal(0, 2, len(TIME_S))
        rhythm = fit_rhythm(TIME_S, HUMP * 10 ** (level_db / 20), BAND_HZ, BAND_HZ)
        errors_hz += [] if rhythm.fault("sound") else [abs(rhythm.rate_hz - rate_hz)]
    wrong = sum(error > 0.05 for error in errors_hz)
    assert wrong <= 20 and len(errors_hz) - wrong >= 140


def test_loudness_is_the_rms_at_the_usual_point_of_the_beat():
    time_s = np.arange(8000) / 2000
    heights = np.array([1.0, 2, 3, 4])[time_s.astype(int)] * (np.abs(time_s % 1 - 0.3) < 0.03)
    heights[1600:1700] = 9  # a click between the first two sounds
    sound = Signal(heights * np.sin(2 * np.pi * 100 * time_s), 2000, start_s=5)
    found = loudness(sound, 5 + np.arange(4.0), 1.0, contrast=np.array([1, 2, 3, 4]))
    assert found == pytest.approx(np.array([1, 2, 3, 4]) / np.sqrt(2))
