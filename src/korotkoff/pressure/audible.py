"""Hold a network's ends to what a listener could hear, where the ridge cannot.

That is with no cuff, an unclear ridge or an irregular pulse, and for weights with windows on the pulse's
peak, to whose ends labs have fitted calibrations. The thresholds were set on the trials of docs/accuracy.md.
"""

from __future__ import annotations

import numpy as np

from korotkoff.pressure.checks import CLEAR_CONTRAST_DB, IRREGULAR, irregularity
from korotkoff.pressure.decode import AUDIBLE_DB, SILENT_CHANCE, Run
from korotkoff.recording import Floats
from korotkoff.signals.sound.level import TapTrack

SURE = 0.95  # a first tap may come later in its pulse than the level is followed
FULL_TAP_DB, FULL_CHANCE = 6.0, 0.99  # under the usual tap
RARE_STRAYS = 0.1  # of the beats


def as_audible(probabilities: Floats, taps: TapTrack, run: Run, beat_s: Floats) -> Floats:
    """Mend two habits of a network that judges each beat by its neighbours.

    With a regular pulse, it may carry the run on through silence. With an irregular one, only some beats
    sound near each end, and it may take those lone taps for clicks.
    Where even the usual tap is faint, the level tells too little, and the network stands.
    """
    if (usual_db := float(np.median(taps.level_db[run.beats]))) < AUDIBLE_DB + CLEAR_CONTRAST_DB:
        return probabilities
    if irregularity(beat_s[run.beats]) <= IRREGULAR:
        is_guess = (taps.level_db < AUDIBLE_DB) & (probabilities < SURE)
        return np.where(is_guess, np.minimum(probabilities, SILENT_CHANCE), probabilities)
    is_quiet = np.mean(taps.between_db > usual_db - CLEAR_CONTRAST_DB) < RARE_STRAYS
    is_full = is_quiet & (taps.level_db > usual_db - FULL_TAP_DB)
    return np.where(is_full, np.maximum(probabilities, FULL_CHANCE), probabilities)
