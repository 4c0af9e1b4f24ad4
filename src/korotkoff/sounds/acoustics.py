"""Measure each sound: its onset, amplitude, level, duration and spectrum, or say why it has none."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.fft import rfft, rfftfreq
from scipy.ndimage import median_filter
from scipy.signal import butter, sosfiltfilt
from scipy.signal.windows import tukey

from korotkoff.recording import Floats, Signal
from korotkoff.signals.damage import find_damage, intact
from korotkoff.signals.hum import remove_hum
from korotkoff.signals.peaks import Mask, parabolic_shift, runs, windows
from korotkoff.signals.resample import resample
from korotkoff.signals.sound.amplitude import AROUND_PEAK_S, peak_energy_amplitudes
from korotkoff.signals.sound.onset import SOUND_S, pick_onset, short_power, whiten
from korotkoff.sounds.faults import clipped_times_s, top_frequency_hz, under_clicks

RATE_HZ = 2000.0  # that of Di Marco 2012; every sound is measured at it, so that rigs compare
BAND_HZ = (20.0, 1000.0)  # from the foot of hearing

FULL_BAND_HZ = 600.0  # a sound that ends below this may lack part of its murmur

# The rest are our own choices, made on the rings and the simulated subjects of benchmarks/sounds.py.
HIGH_HZ = 100.0
ENERGY_SHARE = 0.95  # has come by the end of a sound's duration
REACH_S = 0.03  # the loudest moment lies this near to where it was expected
LEAD_S = 0.01  # a sound's window opens this long before its onset
LONGEST_S = 0.25
FADED_DB, PAUSE_S = 35.0, 0.03  # a sound is over once it stays this far down, or in the noise, for this long
BACKGROUND_S = 1.5  # on each side of a sound
MURMUR_S = (0.02, 0.07)  # after the onset
ABOVE_PITCH = 1.8  # a murmur is sought from this many times the taps' usual peak frequency
CLEAR_MURMUR = 2.0  # this many times the background's power is taken off it
LONGEST_GAP_S = 0.002  # of missing samples
STRAY_S = 0.03  # from the time that the neighbours take to reach their loudest
SWELL_S, SWELL_SHARE = 0.008, 0.3  # how far ahead of the neighbours' onset, and under what share of the peak
CLEAR_ONSET_DB = 12.0  # over the background, after whitening
CLEAR_LEVEL_DB = 10.0
CLEAR_DURATION_DB = 16.0
CLEAR_AMPLITUDE = 3.0  # times the background's own peak-to-peak amplitude
CENTROID_ERROR = 0.1  # the largest standard error that the noise may give it, as a share of it

MISSING = "the sound is missing"
CLIPPED = "clipped"
CLICK = "under a click"
FAINT = "too near the noise"
UNCLEAR_ONSET = "the onset is unclear"
GATED = "the background is digital silence"
LOW_RATE = "stored at too low a rate"


@dataclass(frozen=True)
class Acoustics:
    """The measures of one sound. `reason` says why any is None. docs/sounds.md defines them."""

    onset_s: float | None = None
    amplitude: float | None = None
    level_db: float | None = None
    duration_ms: float | None = None
    peak_hz: float | None = None
    centroid_hz: float | None = None
    high_share: float | None = None
    murmur_db: float | None = None
    reason: str | None = None


@dataclass(frozen=True, eq=False)
class _Track:
    """The sound at `RATE_HZ`: as recorded, within `BAND_HZ` and without hum, and that one's power."""

    plain: Signal
    band: Signal
    power: Floats
    is_between: Floats  # the running count of samples that lie between the sounds
    top_hz: float

    def at(self, time_s: float) -> int:
        return min(max(round(float(time_s - self.band.start_s) * RATE_HZ), 0), len(self.power) - 1)

    def between_sounds(self, samples: Floats, near: int, length: int) -> Floats:
        """Rows of this length from between the sounds around sample `near`, or the quietest if none fits."""
        reach = round(BACKGROUND_S * RATE_HZ)
        firsts = np.arange(max(near - reach, 0), min(near + reach, len(samples) - length), reach // 20)
        free = self.is_between[firsts + length] - self.is_between[firsts]
        chosen = firsts[free >= min(length, np.sort(free)[-min(5, len(free))])]
        return samples[chosen[:, None] + np.arange(length)]


def measure_acoustics(sound: Signal, expected_s: Floats, interval_s: float) -> tuple[list[Acoustics], float]:
    """The measures of the sound near each of these times, and the highest frequency that is recorded.

    Args:
        sound: As recorded, with its frozen stretches marked.
        interval_s: The usual time from one beat to the next.
    """
    raw = sound.between(expected_s[0] - BACKGROUND_S, expected_s[-1] + BACKGROUND_S)
    longest_s = min(LONGEST_S, 0.5 * interval_s)
    loudest_s, onset_s, is_timed = _find_onsets(whiten(raw), expected_s)
    plain = resample(replace(raw, samples=raw.samples.astype(np.float64)), RATE_HZ)
    high_pass = butter(3, BAND_HZ[0], "highpass", fs=RATE_HZ, output="sos")
    samples = sosfiltfilt(high_pass, remove_hum(plain.samples - np.median(plain.samples), RATE_HZ))
    is_between = np.ones(len(samples), bool)
    for first in np.round((loudest_s - plain.start_s - 0.06) * RATE_HZ).astype(int):
        is_between[max(first, 0) : max(first + round((0.04 + longest_s) * RATE_HZ), 0)] = False
    band, top_hz = replace(plain, samples=samples), top_frequency_hz(plain, raw.rate_hz)
    track = _Track(plain, band, short_power(samples, RATE_HZ), np.r_[0, np.cumsum(is_between)], top_hz)

    backgrounds = [_background(track, track.at(time_s)) for time_s in loudest_s]
    end_s = np.array(
        [_find_end_s(track, *each, longest_s) for each in zip(onset_s, loudest_s, backgrounds, strict=True)]
    )
    # What Di Marco's window takes in counts too.
    from_s = np.minimum(onset_s - LEAD_S, loudest_s - AROUND_PEAK_S)
    to_s = np.maximum(end_s, loudest_s + AROUND_PEAK_S)
    is_whole = intact(find_damage(raw, "sound", LONGEST_GAP_S), from_s, to_s - from_s)
    is_clipped = np.diff(np.searchsorted(clipped_times_s(raw), [from_s, to_s]), axis=0)[0] > 0
    is_clicked = under_clicks(band, loudest_s, onset_s, (from_s, to_s))
    attack_s = loudest_s - onset_s
    is_stray = np.abs(attack_s - _usual(attack_s, is_timed & is_whole & ~is_clicked, 5)) > STRAY_S
    amplitudes = peak_energy_amplitudes(plain, loudest_s - REACH_S, loudest_s + REACH_S)

    found = []
    for beat, onset in enumerate(onset_s.tolist()):
        if not is_whole[beat]:
            found.append(Acoustics(reason=MISSING))
        elif is_clicked[beat]:
            found.append(Acoustics(reason=CLIPPED if is_clipped[beat] else CLICK))
        elif not is_timed[beat]:
            found.append(Acoustics(reason=FAINT))
        elif is_stray[beat]:
            found.append(Acoustics(reason=UNCLEAR_ONSET))
        elif is_clipped[beat]:
            found.append(Acoustics(onset, reason=CLIPPED))
        else:
            found.append(_measure(track, onset, end_s[beat], backgrounds[beat], float(amplitudes[beat])))
    return _with_murmurs(found, track, end_s), top_hz


def _find_onsets(white: Signal, expected_s: Floats) -> tuple[Floats, Floats, Mask]:
    """Each sound's loudest moment and onset, as for QKD, and whether it stands clear of the background."""
    rate_hz, power = white.rate_hz, short_power(white.samples, white.rate_hz)
    reach, around = round(REACH_S * rate_hz), round(0.5 * rate_hz)
    expected = np.round((expected_s - white.start_s) * rate_hz).astype(np.intp)
    loudest = (expected - reach + windows(power, expected, reach, reach).argmax(axis=1)).clip(
        0, len(power) - 1
    )
    squares = windows(white.samples**2, loudest, around, around)
    background = np.percentile(windows(power, loudest, around, around), 35, axis=1)
    is_clear = power[loudest] > 10 ** (CLEAR_ONSET_DB / 10) * background
    onsets = np.array([pick_onset(row, around, rate_hz) for row in squares])
    # Real taps follow a faint slow swell, which is picked in one beat and not in the next.
    usual = _usual(onsets, is_clear, 7)
    for beat in np.flatnonzero(onsets < usual - SWELL_S * rate_hz):
        row, front = squares[beat], round(usual[beat] - SWELL_S / 2 * rate_hz)
        if row[int(onsets[beat]) : front].max() < SWELL_SHARE**2 * row[front : around + reach].max():
            onsets[beat] = front - 4 + pick_onset(row[front - 4 :], around - front + 4, rate_hz)
    onsets += loudest - around
    return white.start_s + loudest / rate_hz, white.start_s + onsets / rate_hz, is_clear


def _usual(values: Floats, is_used: Mask, count: int) -> Floats:
    """The median of this many used values around each. An unused value stands for itself."""
    usual = values.copy()
    if is_used.sum() >= 3:
        usual[is_used] = median_filter(values[is_used], count, mode="mirror")
    return usual


def _background(track: _Track, near: int) -> float:
    """The usual mean power between the sounds."""
    rows = track.between_sounds(track.band.samples, near, round(0.1 * RATE_HZ))
    return float(np.median((rows**2).mean(axis=1)))


def _find_end_s(
    track: _Track, onset_s: float, loudest_s: float, background: float, longest_s: float
) -> float:
    loudest = track.at(loudest_s)
    power = track.power[loudest : max(track.at(onset_s + longest_s), loudest + 1)]
    floor = max(2.5 * background, power[: round(REACH_S * RATE_HZ)].max() / 10 ** (FADED_DB / 10))
    pauses = [first for first, end in runs(power <= floor) if end - first >= PAUSE_S * RATE_HZ]
    return loudest_s + min([len(power), *(first + SOUND_S * RATE_HZ for first in pauses)]) / RATE_HZ


def _measure(track: _Track, onset_s: float, end_s: float, background: float, amplitude: float) -> Acoustics:
    first, onset, end = track.at(onset_s - LEAD_S), track.at(onset_s), track.at(end_s)
    loudest = track.power[onset : end + 1].max()
    level_db = 10 * np.log10(max(loudest / max(background, 1e-12 * loudest) - 1, 1e-3))
    quiet = track.between_sounds(track.plain.samples, onset, round(2 * AROUND_PEAK_S * RATE_HZ))
    quiet_amplitude = np.median(np.ptp(quiet, axis=1))
    found = Acoustics(onset_s, amplitude if amplitude >= CLEAR_AMPLITUDE * quiet_amplitude else None)
    if level_db < CLEAR_LEVEL_DB:
        return replace(found, reason=FAINT)
    if level_db >= CLEAR_DURATION_DB:
        energy = np.cumsum(track.band.samples[onset : end + 1] ** 2 - background)
        found = replace(found, duration_ms=1000 * np.argmax(energy >= ENERGY_SHARE * energy[-1]) / RATE_HZ)
    found = _with_spectrum(found, track, first, end)
    if found.peak_hz and (found.peak_hz > 0.8 * track.top_hz or track.top_hz < 2 * HIGH_HZ):
        found = replace(found, centroid_hz=None, high_share=None, reason=LOW_RATE)
    elif None in (found.amplitude, found.duration_ms, found.centroid_hz):
        found = replace(found, reason=FAINT)
    if quiet_amplitude < 1e-6 * amplitude:
        return replace(found, reason=found.reason or GATED)
    return replace(found, level_db=float(level_db))


def _spectra(track: _Track, first: int, end: int, taper: Floats) -> tuple[Floats, Floats, Floats]:
    """The frequencies of the band, and the energy in each of a stretch and of as much background."""
    size = 1024
    hz = rfftfreq(size, 1 / RATE_HZ)
    inside = (hz >= BAND_HZ[0]) & (hz <= min(BAND_HZ[1], track.top_hz))
    own = windows(track.band.samples, np.array([first]), 0, end - first - 1)
    rows = np.vstack([own, track.between_sounds(track.band.samples, first, end - first)])
    energy = np.abs(rfft(rows * taper, size)[:, inside]) ** 2
    # The median of noise's energy in one bin is ln 2 times its mean, and no click moves it.
    return hz[inside], energy[0], np.median(energy[1:], axis=0) / np.log(2)


def _with_spectrum(found: Acoustics, track: _Track, first: int, end: int) -> Acoustics:
    length = end - first
    hz, energy, noise = _spectra(track, first, end, tukey(length, min(2 * LEAD_S * RATE_HZ / length, 1)))
    own = energy - noise
    if (total := own.sum()) <= 0:
        return found
    centroid_hz, top = float(hz @ own / total), int(own.argmax())
    # Neighbouring bins are not independent, as the stretch is padded with zeros.
    variance = (noise**2 + 2 * noise * np.maximum(own, 0)) * RATE_HZ / length / (hz[1] - hz[0])
    if np.sqrt((hz - centroid_hz) ** 2 @ variance) / total > CENTROID_ERROR * centroid_hz:
        return found
    shift = parabolic_shift(*own[top - 1 : top + 2]) if 0 < top < len(own) - 1 else 0
    return replace(
        found,
        peak_hz=float(hz[top] + shift * (hz[1] - hz[0])),
        centroid_hz=centroid_hz,
        high_share=float(np.clip(own[hz >= HIGH_HZ].sum() / total, 0, 1)),
    )


def _with_murmurs(sounds: list[Acoustics], track: _Track, end_s: Floats) -> list[Acoustics]:
    """Add the energy that follows each tap above the tap's own pitch, against that of the whole sound."""
    peaks_hz = [sound.peak_hz for sound in sounds if sound.peak_hz]
    lowest_hz = max(HIGH_HZ, ABOVE_PITCH * np.percentile(peaks_hz, 40)) if peaks_hz else np.inf
    if lowest_hz > 0.8 * track.top_hz:
        return sounds
    high = sosfiltfilt(butter(4, lowest_hz, "highpass", fs=RATE_HZ, output="sos"), track.band.samples)
    power = short_power(high, RATE_HZ, 0.01)
    length = round((MURMUR_S[1] - MURMUR_S[0]) * RATE_HZ)

    def with_murmur(sound: Acoustics, end_s: float) -> Acoustics:
        if sound.onset_s is None or sound.centroid_hz is None:
            return sound
        onset, first = track.at(sound.onset_s), track.at(sound.onset_s + MURMUR_S[0])
        # A median over time, as a murmur lasts and a second tap does not.
        own = np.median(power[first : first + length : 5])
        noise = np.median(track.between_sounds(power, onset, length)[:, ::10])
        murmur = max(float(own - CLEAR_MURMUR * noise), 0.0) * length
        whole = np.sum(track.band.samples[onset : track.at(end_s)] ** 2)
        return replace(sound, murmur_db=float(10 * np.log10(murmur / whole + 1e-6)))

    return [with_murmur(*pair) for pair in zip(sounds, end_s, strict=True)]
