"""Give each sound its Korotkoff phase, from its murmur and its brightness.

No published numbers were found for the phases. These rules are our own, set on simulated subjects, and no
listener has checked them.
"""

from __future__ import annotations

import numpy as np

from korotkoff.recording import Floats
from korotkoff.signals.peaks import Indices

MURMUR_DB = -15.0  # against the whole sound
TRACE_DB = -20.0  # a murmur from here up makes a sound brighter than its tap is
DULL_SHARE = 0.9  # of the clear taps' centroid
CLEAR_PART = (0.1, 0.7)  # of the way through the sounds: the first are dull too
FEWEST_IN_PHASE = 2  # one sound alone may be chance
REACH = 3  # sounds before the first measured one, or after the last, that take its phase
FEWEST_SPECTRA, LEAST_MEASURED = 4, 0.4  # how many of the sounds, and what share, must have a spectrum


def assign_phases(centroid_hz: Floats, murmur_db: Floats) -> Indices | None:
    """Phases 1 to 4 for a run of sounds, with NaN for what is unmeasured. None if too few are measured.

    With no murmur there is no phase 2 or 3, and with no muffling no phase 4. A sound far beyond the
    measured ones gets 0.
    """
    count, is_known = len(centroid_hz), np.isfinite(centroid_hz)
    if is_known.sum() < max(FEWEST_SPECTRA, LEAST_MEASURED * count):
        return None
    phases = np.ones(count, np.intp)
    # Each sound votes for or against a phase, and the stretch with the most votes is that phase.
    votes = np.nan_to_num(np.clip((murmur_db - MURMUR_DB) / 3, -1, 1))
    totals = np.r_[0, np.cumsum(votes)]
    end = int((totals - np.minimum.accumulate(totals)).argmax())
    first = end - int(totals[end::-1].argmin())
    if (votes[first:end] > 0).sum() >= FEWEST_IN_PHASE:
        phases[first:end], phases[end:] = 2, 3
    else:
        end = 0

    along = np.linspace(0, 1, count)
    is_middle = is_known & (along >= CLEAR_PART[0]) & (along <= CLEAR_PART[1])
    is_plain = is_known & ~(murmur_db > TRACE_DB) & (along <= CLEAR_PART[1])
    clear = next((mask for mask in (is_middle & is_plain, is_plain, is_middle) if mask.sum() >= 2), is_known)
    dullness = np.log(DULL_SHARE * np.median(centroid_hz[clear]) / centroid_hz)
    votes = np.nan_to_num(np.clip(dullness / 0.1, -1, 1))
    first = count - 1 - int(np.cumsum(votes[: max(end - 1, 0) : -1]).argmax()) if end < count else count
    if (votes[first:] > 0).sum() >= FEWEST_IN_PHASE and votes[first:].sum() > 0:
        phases[first:] = 4
    known = np.flatnonzero(is_known)
    phases[: max(known[0] - REACH, 0)] = phases[known[-1] + REACH + 1 :] = 0
    return phases
