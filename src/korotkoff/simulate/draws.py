"""Random draws that the simulator's parts share."""

from __future__ import annotations

import numpy as np
from scipy.interpolate import CubicSpline

from korotkoff.recording import Floats

Rng = np.random.Generator


def log_uniform(rng: Rng, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def bounded_normal(rng: Rng, mean: float, sd: float, low: float, high: float) -> float:
    return float(np.clip(rng.normal(mean, sd), low, high))


def sometimes(rng: Rng, chance: float, value: float, otherwise: float = 0.0) -> float:
    return value if rng.random() < chance else otherwise


def wander(rng: Rng, at: Floats, spacing: float) -> Floats:
    """A smooth random curve of about unit SD that turns once every `spacing` along `at`."""
    knots = at.min() + spacing * (np.arange(int(np.ptp(at) / spacing) + 4) - rng.uniform(0, 1))
    return CubicSpline(knots, rng.standard_normal(len(knots)))(at)


def gain(decibels: Floats | float) -> Floats:
    return 10 ** (np.asarray(decibels) / 20)
