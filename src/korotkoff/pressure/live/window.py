"""The latest minutes of a stream, thinned to the rate that Korotkoff sounds need."""

from __future__ import annotations

from collections import deque

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import firwin

from korotkoff.errors import KorotkoffError
from korotkoff.io.formats.serial_log import without_delays
from korotkoff.io.stream.samples import Samples, joined
from korotkoff.io.timing import filled, fit_clock
from korotkoff.recording import Floats, Recording, Signal
from korotkoff.signals.resample import fill_missing
from korotkoff.signals.sound.frames import Framing

LONGEST_S = 240.0
_REACH = 10  # of the anti-aliasing filter, in thinned samples to either side


def thinning(rate_hz: float) -> int:
    return max(1, int(rate_hz / Framing.rate_hz + 0.01))


class Window:
    """Takes blocks whose length is a multiple of `thinning(rate_hz)`."""

    def __init__(self, rate_hz: float) -> None:
        self._step = thinning(rate_hz)
        self._blocks: deque[Samples] = deque()
        self._unused: list[Samples] = []  # the rows that the filter needs again
        if self._step > 1:
            self._taps = firwin(2 * _REACH * self._step + 1, 1 / self._step, window=("kaiser", 5.0))

    def add(self, block: Samples) -> None:
        used = {role: samples for role, samples in block.channels.items() if role in ("cuff", "sound")}
        block = Samples(block.time_s, used, block.rate_hz, block.stamped_late)
        if self._step > 1:
            rows = joined([*self._unused, block])
            count = max(len(rows) // self._step - 2 * _REACH, 0)
            self._unused = [rows[count * self._step :]]
            if not count:
                return
            block = self._thinned(rows, count)
        self._blocks.append(block)
        self.forget_before(block.time_s[-1] - LONGEST_S)

    def _thinned(self, rows: Samples, count: int) -> Samples:
        step = self._step
        centres = (_REACH + np.arange(count)) * step
        # Plain means keep a spike in the cuff short, where a proper filter would spread it.
        cuff = rows.channels["cuff"][centres[0] - step // 2 :][: count * step].reshape(count, step)
        with np.errstate(invalid="ignore"):
            channels = {"cuff": np.nansum(cuff, axis=1) / np.isfinite(cuff).sum(axis=1)}
        if (sound := rows.channels.get("sound")) is not None:
            smooth = sliding_window_view(fill_missing(sound), len(self._taps))[::step][:count] @ self._taps
            channels["sound"] = np.where(np.isnan(sound[centres]), np.nan, smooth)
            channels["unfiltered"] = sound[centres]
        return Samples(rows.time_s[centres], channels, rows.rate_hz / step, rows.stamped_late)

    def forget_before(self, time_s: float) -> None:
        # The count bounds memory even if the stamps stand still.
        while self._blocks and (self._blocks[0].time_s[-1] < time_s or len(self._blocks) > 8 * LONGEST_S):
            self._blocks.popleft()

    def recording(self, end_s: float = np.inf) -> tuple[Recording, Signal | None]:
        """On an even clock, as a file's reader would give it; and the unfiltered sound, if it was thinned."""
        blocks = [block for block in self._blocks if block.time_s[0] < end_s]
        rows = joined(blocks) if blocks else None
        clock = rows and fit_clock(without_delays(rows.time_s) if rows.stamped_late else rows.time_s)
        if not rows or not clock:
            raise KorotkoffError("the stream's time does not advance", "Check --time, or give --rate instead")

        def even(values: Floats) -> Signal:
            return Signal(clock.sample(filled(values)), clock.rate_hz, start_s=clock.start_s)

        signals = {name: even(values) for name, values in rows.channels.items()}
        return Recording(signals["cuff"], signals.get("sound")), signals.get("unfiltered")
