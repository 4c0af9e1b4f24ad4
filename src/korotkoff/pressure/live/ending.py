"""Whether a deflation's sounds are over, or may yet resume.

Silence alone does not say: an auscultatory gap is as silent. But the cuff's pulses shrink once the cuff is
below mean pressure, and through a gap they are still growing or at their largest.
"""

from __future__ import annotations

import numpy as np

from korotkoff.findings import effect_of
from korotkoff.pressure.checks import IRREGULAR, SILENT_BEATS
from korotkoff.pressure.oscillometric import estimate_oscillometric
from korotkoff.pressure.reading import Reading
from korotkoff.recording import Recording
from korotkoff.signals.cuff.pulses import CuffPulses, find_pulses
from korotkoff.signals.cuff.trace import local_median

# Our own choices, made on the recordings of benchmarks/live.py.
SHORT_WAIT_S = 3.0  # of silence, for a reading with no doubt
FULL_WAIT_S = 3.7
LONG_WAIT_S = 10.0  # the longest auscultatory gap that is waited out
# The pulses' height as a share of their largest. At DBP it is typically 0.6 to 0.9.
SHRINKING = 0.8  # after the full wait
SHRUNK = 0.7  # after the short one
SMALL = 0.55  # with a doubt that waiting may mend
FAINT = 0.4  # after the long wait, whatever is heard
BELOW_ESTIMATE_MMHG = 15.0  # under the cuff-alone DBP, where no sounds were heard
UNSURE = 0.3  # a silent beat's probability is under this


def shrunk_to(pulses: CuffPulses, reading: Reading) -> float:
    """How small the pulses have become since their top and the last sound, as a share of that top."""
    found = estimate_oscillometric(pulses)
    if not len(found.envelope_mmhg):
        return 1.0
    top_mmhg = found.envelope_cuff_mmhg[found.envelope_mmhg.argmax()]
    count = 7 if (reading.irregularity or 0) > IRREGULAR else 3
    heights = local_median(pulses.amplitude_mmhg, count)
    heights[-(count // 2) :] = np.median(pulses.amplitude_mmhg[-count:])
    beyond = (pulses.cuff_mmhg < top_mmhg) & (pulses.time_s > (reading.last_sound_s or 0))
    if not beyond.any():
        return 1.0
    share = float(heights[beyond].min() / found.envelope_mmhg.max())
    # Sounds that stop above the top have not reached DBP, and a dip beyond it is too little to go by.
    return share if (reading.dbp_mmhg or 0) < top_mmhg + 3 or share <= SMALL else 1.0


def _is_past_estimate(recording: Recording, reading: Reading) -> bool:
    """With no sounds to go by, wait until they are overdue."""
    if (
        reading.dbp_mmhg is None
        or (reading.beats[-1].cuff_mmhg or 0) > reading.dbp_mmhg - BELOW_ESTIMATE_MMHG
    ):
        return False
    if any(finding.code in ("uneven-pulses", "implausible") for finding in reading.findings):
        return False  # the top so far may be a movement's
    return shrunk_to(find_pulses(recording.require("cuff")), reading) <= SMALL


def is_over(recording: Recording, reading: Reading, now_s: float) -> bool:
    """`reading` is that of `recording`, which ends at `now_s`."""
    if reading.last_sound_s is None:
        return _is_past_estimate(recording, reading)
    last = max(number for number, beat in enumerate(reading.beats) if beat.korotkoff)
    after, silent_s = reading.beats[last + 1 :], now_s - reading.last_sound_s
    if silent_s < SHORT_WAIT_S or len(after) < SILENT_BEATS + (silent_s < FULL_WAIT_S):
        return False
    share = shrunk_to(find_pulses(recording.require("cuff")), reading)
    if silent_s >= LONG_WAIT_S and share <= FAINT:
        return True  # whatever is still heard lies far below DBP
    doubts = [finding for finding in reading.findings if finding.quality != "good"]
    if silent_s < FULL_WAIT_S:
        is_past_dbp = share <= SHRUNK and all(doubt.code == "fast-deflation" for doubt in doubts)
    else:
        is_past_dbp = share <= (SMALL if any(effect_of(doubt).live_waits for doubt in doubts) else SHRINKING)
    is_quiet = all((beat.probability or 0) < UNSURE for beat in after[-SILENT_BEATS:])
    thumps_go_on = reading.phase_iv_mmhg is not None and reading.phase_v_mmhg is None
    return is_past_dbp and is_quiet and not thumps_go_on


def may_resume(recording: Recording, reading: Reading) -> bool:
    """For a deflation that has ended: whether it could have ended within a gap."""
    if reading.last_sound_s is None or reading.dbp_mmhg is None:
        return False
    return shrunk_to(find_pulses(recording.require("cuff")), reading) > SHRINKING
