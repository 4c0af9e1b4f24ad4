"""Fit a reading's error against the phase of the breath at which the cuff crosses SBP or DBP."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd


class PhaseEffect(NamedTuple):
    readings: pd.DataFrame
    fits: pd.DataFrame


def effect_of_phase(readings: pd.DataFrame) -> pd.DataFrame:
    """Fit one cosine of `phase` to `error_mmhg`, for each `breathing` and `pressure`.

    `swing_mmhg` runs from the cosine's trough to its crest, which lies at `highest_at_phase`.
    `explained` is its share of the errors' variance.
    """
    rows = []
    for (breathing, pressure), group in readings.groupby(["breathing", "pressure"], sort=False):
        radians, errors_mmhg = 2 * np.pi * group["phase"].to_numpy(), group["error_mmhg"].to_numpy()
        terms = np.column_stack([np.ones(len(group)), np.cos(radians), np.sin(radians)])
        mean_mmhg, cosine, sine = fit = np.linalg.lstsq(terms, errors_mmhg)[0]
        rows.append(
            {
                "breathing": breathing,
                "pressure": pressure,
                "n": len(group),
                "mean_mmhg": mean_mmhg,
                "sd_mmhg": errors_mmhg.std(ddof=1),
                "swing_mmhg": 2 * np.hypot(cosine, sine),
                "highest_at_phase": np.arctan2(sine, cosine) / (2 * np.pi) % 1,
                "explained": 1 - (errors_mmhg - terms @ fit).var() / errors_mmhg.var(),
            }
        )
    return pd.DataFrame(rows)
