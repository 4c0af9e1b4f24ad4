"""How large a file may be. Readers check what a header promises before they spend the memory."""

from __future__ import annotations

from korotkoff.errors import KorotkoffError

MAX_DURATION_S = 48 * 3600
MAX_CHANNELS = 512
MAX_SAMPLES = 1_000_000_000  # over all channels; an hour of stereo at 48 kHz has 346 million
MAX_BYTES = 8 * 2**30
MAX_TABLE_BYTES = 2**29

# Measured signals pack by about 3 to 20 times, so a large file that packs far better holds none.
MAX_PACKING_RATIO = 100
ANY_RATIO_BYTES = 2**27

_EXPORT_LESS = "Export only the measurement and the channels that you need"


def check_extent(channels: int, samples: float, duration_s: float = 0.0) -> None:
    """`samples` counts all channels together."""
    if channels > MAX_CHANNELS:
        raise KorotkoffError(
            f"has {channels:,} channels, over the limit of {MAX_CHANNELS}",
            f"{_EXPORT_LESS}, one channel to a column",
        )
    if samples > MAX_SAMPLES:
        raise KorotkoffError(f"has {samples:,.0f} samples, over the limit of {MAX_SAMPLES:,}", _EXPORT_LESS)
    if duration_s > MAX_DURATION_S:
        raise KorotkoffError(
            f"lasts {duration_s / 3600:,.0f} hours, over the limit of {MAX_DURATION_S // 3600}",
            f"Check --rate and --time-unit. {_EXPORT_LESS}",
        )


def check_bytes(unpacked: int, stored: int, limit: int = MAX_BYTES) -> None:
    if unpacked > limit:
        raise KorotkoffError(f"holds more than the limit of {limit / 2**30:g} GiB", _EXPORT_LESS)
    if unpacked > max(ANY_RATIO_BYTES, MAX_PACKING_RATIO * stored):
        raise KorotkoffError(
            f"unpacks to more than the limit of {MAX_PACKING_RATIO} times its size",
            "If it is a real recording, save it without compression",
        )
