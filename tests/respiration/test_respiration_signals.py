import numpy as np
import pytest
from breathing_traces import breathing_recording

from korotkoff.errors import KorotkoffError
from korotkoff.recording import Signal
from korotkoff.respiration.tracks import find_r_waves
from korotkoff.signals.hum import remove_hum
from korotkoff.signals.sound import amplitude


@pytest.mark.parametrize(
    ("rate_hz", "tone_hz", "gain"), [(2000, 59, 0.707), (2000, 900, 1), (8000, 1000, 0.707)]
)
def test_the_sound_filters_3_db_points(rate_hz, tone_hz, gain):
    tone = Signal(np.sin(2 * np.pi * tone_hz * np.arange(2 * rate_hz) / rate_hz), rate_hz)
    passed = amplitude.band_pass(tone, (59, 1000)).samples[rate_hz:]
    assert passed.std() * np.sqrt(2) == pytest.approx(gain, abs=0.01)


def test_a_slow_channel_is_not_a_sound():
    with pytest.raises(KorotkoffError, match="too slowly"):
        amplitude.band_pass(Signal(np.ones(500), 125), (59, 1000))


def test_amplitude_is_taken_at_the_peak_energy_and_not_the_tallest_click():
    time_s = np.arange(2000) / 2000
    samples = 5 + np.exp(-0.5 * ((time_s - 0.3) / 0.02) ** 2) * np.cos(2 * np.pi * 100 * time_s)
    samples[1500] += 3
    sound, span = Signal(samples, 2000, start_s=7), (np.array([7.0]), np.array([8.0]))
    assert amplitude.peak_energy_times(sound, *span) == pytest.approx(7.3, abs=0.007)
    assert amplitude.peak_energy_amplitudes(sound, *span) == pytest.approx(1.97, abs=0.01)
    assert amplitude.peak_to_peak(sound, *span) == pytest.approx(3.97, abs=0.01)


@pytest.mark.parametrize("mains_hz", [50.0, 59.9])
def test_hum_is_removed_and_the_beats_are_kept(mains_hz):
    ecg = breathing_recording(duration_s=20.003).ecg
    radians = 2 * np.pi * mains_hz * ecg.times_s
    hum = 0.5 * (1 + 0.2 * np.sin(ecg.times_s / 2)) * np.sin(radians) + 0.1 * np.sin(3 * radians)
    assert np.std(remove_hum(ecg.samples + hum, ecg.rate_hz) - ecg.samples) < 0.02 * hum.std()


def test_a_trace_without_hum_is_untouched():
    samples = np.random.default_rng(0).normal(size=10_000)
    assert np.array_equal(remove_hum(samples, 500), samples)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("lost_sample", [False, True])
def test_r_waves_of_either_polarity_by_either_path(sign, lost_sample):
    ecg = breathing_recording().ecg
    samples = sign * ecg.samples + 0.2 * np.sin(2 * np.pi * 50 * ecg.times_s)
    if lost_sample:
        samples[1400] = np.nan
    found_s = find_r_waves(Signal(samples, ecg.rate_hz)).time_s
    assert found_s == pytest.approx(0.3 + np.arange(24) * 60 / 73, abs=0.002)
