"""Compare conditions within subjects. Every function takes one value per subject and combination."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import stats

from korotkoff.signals.phase import wrapped
from korotkoff.studies import significance
from korotkoff.studies.design import Conditions, as_number

Row = dict[str, object]


def is_phase(measure: str) -> bool:
    """Whether this is an angle between two breathing signals, in cycles. `dbp_phase` is not."""
    return measure.endswith(("_pulse_phase", "_sound_phase"))


def average(table: pd.DataFrame, keys: list[str], measure: str) -> pd.Series:
    """Group means that skip what is unknown. A phase is averaged as an angle."""
    groups = [table[key] for key in keys]
    if not is_phase(measure):
        return table[measure].groupby(groups, sort=False).mean()
    radians = 2 * np.pi * table[measure]
    sines, cosines = (part(radians).groupby(groups, sort=False).mean() for part in (np.sin, np.cos))
    return np.arctan2(sines, cosines) / (2 * np.pi)


def centre(values: pd.Series, measure: str) -> float:
    return float(stats.circmean(values, 0.5, -0.5) if is_phase(measure) else values.mean())


def unwrapped(values: pd.Series, measure: str) -> pd.Series:
    """Phases within half a cycle of their mean, so that 0.48 and -0.48 lie 0.04 apart."""
    if not is_phase(measure):
        return values
    middle = centre(values, measure)
    return pd.Series(middle + wrapped(values.to_numpy() - middle), values.index)


def describe(values: pd.Series, measure: str) -> dict[str, float]:
    """`ci95` is half the width of the mean's 95 % confidence interval."""
    ci95 = significance.phase_ci95(values) if is_phase(measure) else significance.mean_ci95(values)
    sd = unwrapped(values, measure).std()
    return {"n": len(values), "mean": centre(values, measure), "sd": sd, "ci95": float(ci95)}


def _by_level(cells: pd.DataFrame, condition: str, measure: str) -> pd.DataFrame:
    return average(cells, ["subject", condition], measure).unstack()


def level_means(cells: pd.DataFrame, conditions: Conditions, measure: str) -> Iterator[Row]:
    overall = describe(average(cells, ["subject"], measure), measure)
    yield {"measure": measure, "condition": "all", "level": "all", **overall}
    for condition, levels in conditions.items():
        subjects = _by_level(cells, condition, measure)
        for level in levels:
            described = describe(subjects[level], measure)
            yield {"measure": measure, "condition": condition, "level": level, **described}


def paired_tests(cells: pd.DataFrame, conditions: Conditions, measure: str) -> Iterator[Row]:
    """Each level less each earlier one. Of two numbers, the higher is subtracted, as in Zheng 2014."""
    for condition, levels in conditions.items():
        subjects = _by_level(cells, condition, measure)
        for against, level in combinations(levels if as_number(levels[0]) is None else levels[::-1], 2):
            differences = unwrapped(subjects[level] - subjects[against], measure)
            row: Row = {"measure": measure, "condition": condition, "level": level, "against": against}
            t, p = (
                significance.phase_test(differences)
                if is_phase(measure)
                else significance.t_test(differences, cells[measure].abs().max())
            )
            row |= describe(differences, measure) | {"t": float(t), "p": float(p)}
            if not is_phase(measure) and (subjects[against] > 0).all():
                percent = 100 * differences / subjects[against]
                row |= {"percent": percent.mean(), "percent_sd": percent.std()}
            yield row


def anova(cells: pd.DataFrame, conditions: Conditions, measure: str) -> Iterator[Row]:
    """Each condition's effect by repeated measures, and beside it in the pooled form of Zheng 2014.

    The subject's own effect has only the pooled form, which its row gives in both places.
    """
    if not conditions or cells["subject"].nunique() < 2:
        return
    factors = {"subject": tuple(cells["subject"].unique()), **conditions}
    values = unwrapped(cells[measure], measure).set_axis(pd.MultiIndex.from_frame(cells[list(factors)]))
    grid = values.reindex(pd.MultiIndex.from_product(list(factors.values()))).to_numpy()
    scale = float(np.abs(grid).max())
    shape = [len(levels) for levels in factors.values()]
    pooled_tests = significance.pooled_anova(grid.reshape(shape), len(shape), scale)
    for name, pooled in zip(factors, pooled_tests, strict=True):
        if name == "subject":
            method, test = "pooled", pooled
        elif is_phase(measure):
            by_level = _by_level(cells, name, measure).to_numpy()
            method, test = "repeated measures of sines", significance.repeated_phase_anova(by_level)
        else:
            by_level = _by_level(cells, name, measure).to_numpy()
            method, test = "repeated measures", significance.repeated_anova(by_level, scale)
        yield {
            "measure": measure,
            "condition": name,
            "df": test.df,
            "df_error": test.df_error,
            "f": float(test.f),
            "p": float(test.p),
            "epsilon": float(test.epsilon),
            "method": method,
            "pooled_df_error": pooled.df_error,
            "pooled_f": float(pooled.f),
            "pooled_p": float(pooled.p),
        }


def opposite_phases(cells: pd.DataFrame, conditions: Conditions, measure: str) -> Iterator[tuple[str, str]]:
    """The pairs of levels whose phases lie nearer half a cycle apart than together, beyond chance."""
    for condition, levels in conditions.items() if is_phase(measure) else ():
        subjects = _by_level(cells, condition, measure)
        for first, second in combinations(levels, 2):
            cosines = np.cos(2 * np.pi * (subjects[first] - subjects[second]))
            if len(cosines) > 1 and cosines.mean() + significance.mean_ci95(cosines) < 0:
                yield f"{condition} {first}", second
