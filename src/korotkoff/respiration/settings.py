"""The settings of the breathing analysis, with a preset for each paper."""

from __future__ import annotations

from dataclasses import dataclass, replace

from korotkoff.errors import KorotkoffError

SERIES_RATE_HZ = 4.0
PADDED_S = 64.0
BIN_HZ = 1 / PADDED_S
LEAST_VARIATION = 0.001  # beats that differ by a smaller share show rounding, not breathing
SHORTEST_S = 10.0  # one cycle at the foot of the band


@dataclass(frozen=True)
class RespirationSettings:
    """The defaults are those of Zheng 2014.

    Attributes:
        name: What results call these settings.
        band_hz: Where the breathing rate is looked for.
        cap_at_half_pulse_rate: End the band at half the lowest pulse rate, if that is lower.
        between_sbp_and_dbp: Analyse a deflation from SBP to DBP only.
        foot_within_s: Look for a held cuff's pulse foot this long after the R wave.
            None finds it from the wave itself.
        sound_band_hz: The 3 dB points of the sound's filter.
        sound_at_peak_energy: Measure the unfiltered sound around its peak energy,
            in place of the filtered sound over the whole beat.
        agreement_hz: Rates this close to the reference count as modulated by breathing.
        concentration_hz: Spectral concentration is the share of in-band power this close to the peak.
        remove_envelope: In a deflation, fit breathing together with the beats' own rise and fall.
            Neither paper does. False takes the spectrum's peak, as for a held cuff.

    Example:
        >>> wide = RespirationSettings(name="wide", band_hz=(0.1, 0.7))
        >>> estimate_respiration("held.csv", preset=wide)

    The defaults are those of Zheng, Di Marco and Murray 2014, doi:10.1007/s11517-014-1150-1.
    """

    name: str = "zheng2014"
    band_hz: tuple[float, float] = (0.1, 0.5)
    cap_at_half_pulse_rate: bool = False
    between_sbp_and_dbp: bool = False
    foot_within_s: float | None = 0.2
    sound_band_hz: tuple[float, float] = (59.0, 1000.0)
    sound_at_peak_energy: bool = False
    agreement_hz: float = BIN_HZ
    concentration_hz: float = 0.05
    remove_envelope: bool = True

    def __post_init__(self) -> None:
        for name in ("band_hz", "sound_band_hz"):  # a list would make the settings unhashable
            object.__setattr__(self, name, tuple(getattr(self, name)))
        low, high = self.band_hz
        if not (low > 0 and low + 2 * BIN_HZ <= high <= 1):
            raise KorotkoffError(
                f"the band is {low:g} to {high:g} Hz", "Give one within 0 to 1 Hz, at least 0.032 Hz wide"
            )
        if not 0 < self.sound_band_hz[0] < self.sound_band_hz[1]:
            raise KorotkoffError(f"sound_band_hz is {self.sound_band_hz}", "Give (low, high) above zero")
        for name in ("agreement_hz", "concentration_hz", "foot_within_s"):
            value = getattr(self, name)
            if value is not None and not 0 < value < float("inf"):
                raise KorotkoffError(f"{name} is {value:g}", "Give a number above zero")


ZHENG_2014 = RespirationSettings()
DI_MARCO_2012 = RespirationSettings(
    name="dimarco2012",
    cap_at_half_pulse_rate=True,
    between_sbp_and_dbp=True,
    foot_within_s=None,
    sound_at_peak_energy=True,
    agreement_hz=0.05,
)
DI_MARCO_PLAIN = replace(DI_MARCO_2012, name="dimarco2012-plain", remove_envelope=False)
PRESETS = {settings.name: settings for settings in (ZHENG_2014, DI_MARCO_2012, DI_MARCO_PLAIN)}


def preset_named(name: str) -> RespirationSettings:
    if name not in PRESETS:
        raise KorotkoffError(f"there is no preset {name!r}", f"Choose {' or '.join(PRESETS)}")
    return PRESETS[name]
