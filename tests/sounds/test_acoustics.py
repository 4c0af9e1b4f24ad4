"""Each measure of a sound against rings in closed form, and the sounds that must get no number."""

from dataclasses import replace

import numpy as np
import pytest
from rings import ring, ring_sound, true_measures
from scipy.signal import resample_poly

from korotkoff import Signal, read_recording
from korotkoff.sounds import acoustics
from korotkoff.sounds.acoustics import measure_acoustics
from korotkoff.sounds.faults import clipped_times_s
from korotkoff.sounds.phases import assign_phases

ONSETS_S = 1 + 0.8137 * np.arange(6)


def measured(sound, onsets_s=ONSETS_S):
    return measure_acoustics(sound, onsets_s + 0.01, 0.8)[0]


def values(sounds, name):
    return np.array([getattr(sound, name) for sound in sounds], float)


@pytest.mark.parametrize(
    ("rate_hz", "pitch_hz", "decay_s"),
    [(500, 70, 0.03), (1000, 45, 0.03), (2000, 110, 0.01), (4410, 70, 0.04), (48_000, 160, 0.02)],
)
def test_every_measure_matches_its_closed_form(rate_hz, pitch_hz, decay_s):
    sounds = measured(ring_sound(ONSETS_S, 6, pitch_hz, decay_s, 30, rate_hz))
    true = true_measures(pitch_hz, decay_s)
    assert values(sounds, "onset_s") == pytest.approx(ONSETS_S, abs=0.0035 if rate_hz == 500 else 0.0015)
    assert values(sounds, "level_db") == pytest.approx(30, abs=1.5)
    assert values(sounds, "high_share") == pytest.approx(true["high_share"], abs=0.03)
    for name, share in {"amplitude": 0.06, "duration_ms": 0.15, "peak_hz": 0.03, "centroid_hz": 0.06}.items():
        assert values(sounds, name) == pytest.approx(true[name], rel=share), name
    assert {sound.reason for sound in sounds} == {None}


def test_noise_and_hum_do_not_pull_the_spectrum():
    sound = ring_sound(ONSETS_S, 6, level_db=18)
    hum = 0.3 * np.sin(2 * np.pi * 50 * sound.times_s)
    sounds = measured(replace(sound, samples=sound.samples + hum + 5))
    assert np.median(values(sounds, "centroid_hz")) == pytest.approx(
        true_measures(70, 0.015)["centroid_hz"], rel=0.06
    )
    assert np.isnan(values(sounds, "amplitude")).all()  # Di Marco's is unfiltered, and would be the hum's


@pytest.mark.parametrize("level_db", [3, -60])
def test_a_sound_in_the_noise_gets_no_number(level_db):
    for sound in measured(ring_sound(ONSETS_S, 6, level_db=level_db)):
        assert sound == acoustics.Acoustics(reason=acoustics.FAINT)


@pytest.mark.parametrize(("after_s", "size"), [(-0.02, 0.3), (0.0, 3), (0.03, 1)])
def test_only_the_sound_under_a_click_is_lost(after_s, size):
    sound = ring_sound(ONSETS_S, 6)
    clicks = size * ring(sound.times_s - ONSETS_S[2] - after_s, 400, 0.004)
    clicks += 3 * ring(sound.times_s - ONSETS_S[4] - 0.4, 400, 0.004)  # between two beats
    sounds = measured(replace(sound, samples=sound.samples + clicks))
    assert sounds.pop(2) == acoustics.Acoustics(reason=acoustics.CLICK)
    assert values(sounds, "centroid_hz") == pytest.approx(true_measures(70, 0.015)["centroid_hz"], rel=0.06)


@pytest.mark.parametrize("rate_hz", [500, 8000])
def test_a_clipped_sound_keeps_only_its_onset(rate_hz):
    sound = ring_sound(ONSETS_S, 6, level_db=40, rate_hz=rate_hz)
    gain = np.where((sound.times_s > 1.6) & (sound.times_s < 4), 2.5, 1)
    sounds = measured(replace(sound, samples=np.clip(gain * sound.samples, -1, 1)))
    assert [each.reason for each in sounds] == [None, "clipped", "clipped", "clipped", None, None]
    assert sounds[2] == acoustics.Acoustics(pytest.approx(ONSETS_S[2], abs=0.0035), reason="clipped")


@pytest.mark.parametrize("rate_hz", [500, 2000, 48_000])
def test_equal_crests_and_a_coarse_converter_are_not_clipping(rate_hz):
    samples = ring_sound(np.arange(1, 4), 4, level_db=70, rate_hz=rate_hz).samples
    assert not len(clipped_times_s(Signal(samples, rate_hz)))
    assert not len(clipped_times_s(Signal(np.round(100 * samples), rate_hz)))


def test_clipping_is_found_after_lossy_coding(real_data):
    sound = read_recording(real_data / "sounds" / "a01.wav").sound.between(28, 40)
    clipped_s = clipped_times_s(sound)
    # On a plot, the first ten taps have flat tops, and the next two reach half as far.
    assert np.sum(np.diff(clipped_s[clipped_s < 36], prepend=0) > 0.3) == 10
    assert not np.any((clipped_s > 36) & (clipped_s < 37.4))


def test_a_gap_costs_its_own_sound():
    sound = ring_sound(ONSETS_S, 6)
    sound.samples[np.abs(sound.times_s - ONSETS_S[1] - 0.02) < 0.01] = np.nan
    assert [each.reason for each in measured(sound)] == [None, acoustics.MISSING, None, None, None, None]


def test_digital_silence_gives_no_level():
    sound = measured(ring_sound(ONSETS_S, 6, level_db=400, rate_hz=4000))[2]
    assert (sound.level_db, sound.reason) == (None, acoustics.GATED)
    assert sound.peak_hz == pytest.approx(true_measures(70, 0.015)["peak_hz"], rel=0.03)


def test_a_low_rate_is_known_even_after_resampling():
    slow = ring_sound(ONSETS_S, 6, rate_hz=500)
    resampled = Signal(resample_poly(slow.samples, 8, 1), 4000)
    tops_hz = [
        measure_acoustics(each, ONSETS_S, 0.8)[1] for each in (slow, resampled, ring_sound(ONSETS_S, 6))
    ]
    assert tops_hz == [250, pytest.approx(250, rel=0.3), 1000]
    near_the_top = measured(ring_sound(ONSETS_S, 6, pitch_hz=215, rate_hz=500))[2]
    assert (near_the_top.centroid_hz, near_the_top.reason) == (None, acoustics.LOW_RATE)


def phases(centroids_hz, murmurs=""):
    murmur_db = [-8.0 if letter == "m" else -60.0 for letter in murmurs.ljust(len(centroids_hz))]
    centroids_hz = np.array(centroids_hz, float)
    found = assign_phases(centroids_hz, np.where(np.isnan(centroids_hz), np.nan, murmur_db))
    return found if found is None else "".join(map(str, found))


def test_the_rule_of_the_phases():
    assert phases([80] * 10) == "1111111111"
    assert phases([80] * 7 + [65, 55, 50]) == "1111111444"
    assert phases([80, 80, 120, 130, 120, 80, 80, 80, 80, 80], "..mmm") == "1122233333"
    assert phases([60, 80, 120, None, 120, 80, 80, 60, None, 55], "..m.m") == "1122233444"
    assert phases([80, 80, 120, 80, 80, 80, 80, 80, 80, 50], "..m") == "1111111111"  # one sound is no phase
    assert phases([50, 55, 80, 80, 80, 80, 80, 80, 80, 80]) == "1111111111"  # nor is a dull start
    assert phases([80] * 5 + [None] * 5) == "1111111100"
    assert phases([80, 80, 80] + [None] * 7) is None
