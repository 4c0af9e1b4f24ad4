"""A deflation built from closed forms, sharing nothing with the simulator that trains the weights."""

import numpy as np

from korotkoff import Recording, Signal

RATE_HZ = 2000


def deflation(
    *, top=165, bottom=45, fall=2.5, sbp=124, dbp=78, bpm=72, silent=(0, 0), loudness=30, uneven=0.0
):
    rng = np.random.default_rng(1)
    times_s = np.arange(int((top - bottom) / fall * RATE_HZ)) / RATE_HZ
    cuff, sound = top - fall * times_s, rng.normal(size=len(times_s))
    for peak_s in 0.5 + np.cumsum(60 / bpm * (1 + uneven * rng.uniform(-1, 1, 400))) - 60 / bpm:
        mmhg, near = top - fall * peak_s, np.abs(times_s - peak_s) < 0.9
        since_s = times_s[near] - peak_s
        shape = np.exp(-0.5 * (since_s / np.where(since_s < 0, 0.045, 0.14)) ** 2)
        cuff[near] += (0.3 + 2 * np.exp(-0.5 * ((mmhg - 97) / 19) ** 2)) * shape
        if dbp <= mmhg <= sbp and not silent[0] < mmhg < silent[1]:
            age_s = np.maximum(since_s + 0.06, 0)
            sound[near] += loudness * np.sin(2 * np.pi * 70 * age_s) * np.exp(-age_s / 0.015)
    return Recording(Signal(cuff, RATE_HZ, "mmHg"), Signal(sound, RATE_HZ))
