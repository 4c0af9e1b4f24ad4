"""Fit the breathing rhythm on top of the beats' rise and fall during a deflation.

That envelope is larger than breathing's effect, and in 10 to 25 s its spectrum reaches into the band.
So the two are fitted together: the sizes are a slow curve, plus a sinusoid, plus noise with outliers.
Each rate in the band is weighed by how likely it makes the sizes, as in Gaussian-process regression.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from korotkoff.recording import Floats
from korotkoff.respiration.faults import Span
from korotkoff.respiration.spectrum import FREQUENCIES_HZ, in_band

NEAR_HZ = 0.05  # Di Marco 2012's tolerance
LEAST_CERTAINTY = 0.55
LEAST_SWING = 0.01  # of the mean size. Less is what the curve misses of a clean envelope
LEAST_EVIDENCE, CLEAR_EVIDENCE = -2.0, 1.0  # between them a rate is given, and called doubtful
LEAST_SHARED_EVIDENCE = -2.5  # for a rhythm that the pulses show too
# These were chosen on simulated deflations.
_ROOT = 1 / 3  # evens out the noise of loud and faint beats, where a logarithm would stretch the silent ones
_DEGREE = 2
# Variances are over that of the noise.
_SLOW_VARIANCE = 2.0  # of whatever else lies below the band
# Beats with little noise show every bend of the envelope, which a slope that wanders can follow.
# It could follow noise too, so it starts from long odds.
_BEND_VARIANCES, _BEND_LOG_ODDS = np.array([0.0, 300.0]), np.log([1.0, 0.01])
_BREATH_VARIANCES = np.array([2.0, 10.0, 3000.0])
_END_VARIANCE, _END_S = 9.0, 0.8  # the first and last sounds come and go abruptly
_TAIL_DF, _ROUNDS = 3.0, 3  # the noise is Student's t, so a click or a silent beat counts for little


@dataclass(frozen=True, eq=False)
class Rhythm:
    """The likeliest rhythm on an envelope.

    Attributes:
        certainty: The share of the weight of all rates that lies within `NEAR_HZ` of this one.
        evidence: How many times likelier the sizes are with some rhythm than with none, as a logarithm.
        swing: The sinusoid's amplitude over the mean size.
        is_slowest: Whether the rate is the band's lowest, to which anything slower is drawn.
        without_envelope: Each beat's departure from the envelope, as a share of the mean size.
    """

    rate_hz: float
    certainty: float
    evidence: float
    swing: float
    is_slowest: bool
    without_envelope: Floats

    def fault(self, name: str, pulse_hz: float | None = None) -> str | None:
        """Why the `name` amplitude gives no rate, if it does not.

        The pulses' rate bears a faint rhythm out or refutes it. It never supplies or overrules a rate.
        """
        is_shared = pulse_hz is not None and abs(self.rate_hz - pulse_hz) <= NEAR_HZ
        least_evidence = LEAST_SHARED_EVIDENCE if is_shared else LEAST_EVIDENCE
        if self.swing < LEAST_SWING or self.evidence < least_evidence:
            return f"the {name} amplitude shows no rhythm besides its rise and fall as the cuff deflates"
        if self.is_slowest:
            return (
                f"the {name} amplitude varies most at {self.rate_hz:.2f} Hz or slower, "
                "which cannot be told from its rise and fall as the cuff deflates"
            )
        if self.certainty < LEAST_CERTAINTY:
            return f"the {name} amplitude fits several breathing rates about equally well"
        if pulse_hz and self.evidence < CLEAR_EVIDENCE and not is_shared:
            return (
                f"the {name} amplitude shows only a faint rhythm, at {self.rate_hz:.2f} Hz, "
                f"and the pulses show {pulse_hz:.2f} Hz"
            )
        return None


def fit_rhythm(time_s: Floats, sizes: Floats, band_hz: Span, usual_band_hz: Span) -> Rhythm:
    """Look in `band_hz`. Rates near the middle of `usual_band_hz` are favoured a little."""
    rates_hz, time_s = FREQUENCIES_HZ[in_band(band_hz)], time_s - time_s[0]
    values = np.maximum(sizes / sizes.mean(), 0) ** _ROOT - 1
    radians = 2 * np.pi * rates_hz[:, None] * time_s
    waves = np.stack([np.cos(radians), np.sin(radians)], axis=-1)  # (rate, beat, 2)
    curve = np.polynomial.legendre.legvander(2 * time_s / time_s[-1] - 1, _DEGREE)
    slow = np.sinc(2 * rates_hz[0] * (time_s[:, None] - time_s))  # a flat spectrum up to the band
    first_s, last_s = np.minimum.outer(time_s, time_s), np.maximum.outer(time_s, time_s)
    bends = first_s**2 * (3 * last_s - first_s) / 6  # the covariance behind a smoothing spline
    envelopes = 1e6 * curve @ curve.T + _SLOW_VARIANCE * slow + _BEND_VARIANCES[:, None, None] * bends
    usual_noise = 1 + _END_VARIANCE * (np.exp(-time_s / _END_S) + np.exp((time_s - time_s[-1]) / _END_S))

    noise = usual_noise
    for _ in range(_ROUNDS):
        fit = _fit(values, waves, envelopes, noise)
        misfit = np.einsum("bsr,bsrn->n", softmax(fit.log_likelihood), fit.noise**2 / fit.variance[..., None])
        noise = (_TAIL_DF * usual_noise + misfit) / (_TAIL_DF + 1)

    low, high = np.log(usual_band_hz)
    prior = softmax(-0.5 * ((np.log(rates_hz) - (low + high) / 2) / ((high - low) / 3)) ** 2)
    top = fit.log_likelihood.max()
    likelihood = np.exp(fit.log_likelihood - top)
    weights = prior * likelihood.sum(axis=1).mean(axis=0)
    best = int(weights.argmax())
    model = (*np.unravel_index(likelihood[..., best].argmax(), likelihood.shape[:2]), best)
    log_none = np.logaddexp.reduce(fit.log_likelihood_of_none)
    return Rhythm(
        rate_hz=float(rates_hz[best]),
        certainty=float(weights[np.abs(rates_hz - rates_hz[best]) <= NEAR_HZ].sum() / weights.sum()),
        evidence=float(np.log(weights.sum()) + top - log_none),
        swing=float(np.hypot(*fit.amplitudes[model]) / _ROOT),
        is_slowest=best == 0,
        without_envelope=(waves[best] @ fit.amplitudes[model] + fit.noise[model]) / _ROOT,
    )


@dataclass(frozen=True, eq=False)
class _Fit:
    """The leading axes are (breath variance, bend variance, rate)."""

    log_likelihood: Floats
    log_likelihood_of_none: Floats  # by bend variance alone
    amplitudes: Floats  # of the cosine and the sine
    noise: Floats  # at each beat
    variance: Floats


def _fit(values: Floats, waves: Floats, envelopes: Floats, noise: Floats) -> _Fit:
    """Generalised least squares. `envelopes` are covariances, and the noise's own scale is integrated out."""
    covariance, df = envelopes + np.diag(noise), len(values) - _DEGREE - 1
    precision, log_volume = np.linalg.inv(covariance), np.linalg.slogdet(covariance)[1] - 2 * _BEND_LOG_ODDS
    weighted = precision @ values
    squares = np.maximum(weighted @ values, np.finfo(float).eps)
    breath = _BREATH_VARIANCES[:, None, None, None, None]
    normal = waves.swapaxes(-1, -2) @ precision[:, None] @ waves + np.eye(2) / breath
    matches = np.einsum("rnk,sn->srk", waves, weighted)
    amplitudes = np.linalg.solve(normal, matches[None, ..., None])[..., 0]
    left = np.maximum(squares[:, None] - (amplitudes * matches).sum(axis=-1), np.finfo(float).eps)
    residuals = values - np.einsum("bsrk,rnk->bsrn", amplitudes, waves)
    return _Fit(
        log_likelihood=-(log_volume[:, None] + np.linalg.slogdet(normal * breath)[1] + df * np.log(left)) / 2,
        log_likelihood_of_none=-(log_volume + df * np.log(squares)) / 2,
        amplitudes=amplitudes,
        noise=residuals @ precision * noise,
        variance=left / df,
    )
