"""Every significance test that we print. Each takes arrays, and tests many samples at once on leading axes.

statsmodels' `AnovaRM` has no Greenhouse-Geisser correction, takes no groups and fits one table at a time, so
the ANOVAs are worked out here. The tests hold them equal to statsmodels' linear models.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, stats

from korotkoff.recording import Floats

SIGNIFICANCE = 0.05
_ROUNDING = 1e-10  # of the values' size: a smaller spread is none


class TTest(NamedTuple):
    t: Floats
    p: Floats


class FTest(NamedTuple):
    """`p` is from `df` and `df_error`, each multiplied by `epsilon`."""

    f: Floats
    p: Floats
    df: int
    df_error: int
    epsilon: Floats | float = 1.0


class Estimate(NamedTuple):
    """`ci95` is half the width of the 95 % confidence interval."""

    value: Floats
    ci95: Floats
    p: Floats


def t_test(differences: ArrayLike, scale: float = 1.0) -> TTest:
    """Two-tailed, against zero, along the last axis.

    Differences that are all alike have no spread to be judged by: p is 1 if they are zero, and else NaN.
    `scale` is the size of the values that were subtracted, against which rounding is told from spread.
    """
    values = np.asarray(differences, dtype=float)
    if values.shape[-1] < 2:
        unknown = np.full(values.shape[:-1], np.nan)
        return TTest(unknown, unknown)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of samples with no spread
        t, p = stats.ttest_1samp(values, 0, axis=-1)
    is_flat = np.ptp(values, axis=-1) <= _ROUNDING * scale
    is_zero = np.abs(values).max(axis=-1) <= _ROUNDING * scale
    return TTest(np.select([is_zero, is_flat], [0, np.nan], t), np.select([is_zero, is_flat], [1, np.nan], p))


def phase_test(differences_cycles: ArrayLike) -> TTest:
    """A t test of the sines, which asks whether phases lead more than they lag or the reverse.

    It is blind to a shift of half a cycle, which is neither.
    """
    return t_test(np.sin(2 * np.pi * np.asarray(differences_cycles, dtype=float)))


def mean_ci95(values: ArrayLike) -> Floats:
    """Half the width of the mean's 95 % confidence interval, along the last axis."""
    values = np.asarray(values, dtype=float)
    if (count := values.shape[-1]) < 2:
        return np.full(values.shape[:-1], np.nan)
    return stats.t.ppf(1 - SIGNIFICANCE / 2, count - 1) * values.std(axis=-1, ddof=1) / np.sqrt(count)


def phase_ci95(cycles: ArrayLike) -> Floats:
    """The same for a mean phase. It is 0.5, the whole circle, if the phases have no clear direction."""
    turned = _about_their_mean(np.asarray(cycles, dtype=float))
    sine = mean_ci95(turned.imag) / np.maximum(turned.real.mean(axis=-1), _ROUNDING)
    return np.where(sine >= 1, 0.5, np.arcsin(np.minimum(sine, 1)) / (2 * np.pi))


def one_way_anova(groups: Sequence[ArrayLike], scale: float = 1.0) -> FTest:
    """Of independent groups, each along its last axis. Samples with no spread are treated as in `t_test`."""
    samples = [np.asarray(group, dtype=float) for group in groups]
    pooled = np.concatenate(samples, axis=-1)
    df, df_error = len(samples) - 1, pooled.shape[-1] - len(samples)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        f = stats.f_oneway(*samples, axis=-1).statistic
    is_flat = np.max([np.ptp(sample, axis=-1) for sample in samples], axis=0) <= _ROUNDING * scale
    f = np.select([np.ptp(pooled, axis=-1) <= _ROUNDING * scale, is_flat], [0, np.nan], f)
    return FTest(f, stats.f.sf(f, df, df_error), df, df_error)


def repeated_anova(values: Floats, scale: float = 1.0) -> FTest:
    """The effect of a condition against how subjects differ in it. The last axes are (subject, level).

    p has the Greenhouse-Geisser correction, which at two levels changes nothing: F is then the paired t².
    """
    return contrast_anova([values @ linalg.helmert(values.shape[-1]).T], np.ones((1, 1)), scale)


def effect_contrasts(sizes: Sequence[int], in_effect: Sequence[bool]) -> Floats:
    """Orthogonal rows over crossed factors' cells, which compare those in the effect and average the rest."""
    parts = [
        linalg.helmert(n) if is_in else np.full((1, n), 1 / n)
        for n, is_in in zip(sizes, in_effect, strict=True)
    ]
    return np.atleast_2d(crossed(parts))


def crossed(weights: Sequence[Floats]) -> Floats:
    """The weights of crossed factors' cells, from those of each factor's levels."""
    return reduce(lambda cells, levels: np.kron(cells, levels), weights, np.asarray([1.0]))


def contrast_anova(groups: Sequence[Floats], between: Floats, scale: float = 1.0) -> FTest:
    """Test one effect of a mixed ANOVA, with type III sums of squares and the Greenhouse-Geisser correction.

    Args:
        groups: Each group's values, times the effect's `effect_contrasts` within subjects. The last axes are
            (subject, contrast).
        between: The effect's `effect_contrasts` over the groups.
    """
    sizes, within_df = np.array([group.shape[-2] for group in groups]), groups[0].shape[-1]
    df, df_error = len(between) * within_df, int((sizes - 1).sum()) * within_df
    effect = between @ np.stack([group.mean(axis=-2) for group in groups], axis=-2)
    squares = (effect * np.linalg.solve((between / sizes) @ between.T, effect)).sum(axis=(-2, -1))
    products = np.sum([_error_products(group) for group in groups], axis=0)
    error, no_spread = np.trace(products, axis1=-2, axis2=-1), sizes.sum() * (_ROUNDING * scale) ** 2
    with np.errstate(invalid="ignore", divide="ignore"):
        f = np.where(
            error > no_spread, squares / df / error * df_error, np.where(squares > no_spread, np.nan, 0)
        )
        epsilon = error**2 / (within_df * (products**2).sum(axis=(-2, -1)))
    f, epsilon = np.where(df_error, f, np.nan), np.clip(np.nan_to_num(epsilon, nan=1.0), 1 / within_df, 1)
    return FTest(f, stats.f.sf(f, epsilon * df, epsilon * df_error), df, df_error, epsilon)


def welch_james_p(groups: Sequence[Floats], between: Floats) -> Floats:
    """The p of `contrast_anova`'s effect if each group has a spread of its own.

    This is Johansen's form of the Welch-James test. For one factor between subjects it is Welch's ANOVA.
    """
    sizes, within_df = np.array([group.shape[-2] for group in groups]), groups[0].shape[-1]
    unknown, df = np.full(groups[0].shape[:-2], np.nan), len(between) * within_df
    if sizes.min() <= within_df:
        return unknown
    maps = [np.kron(weights[:, None], np.eye(within_df)) for weights in between.T]
    effect = np.sum([group.mean(axis=-2) @ to.T for group, to in zip(groups, maps, strict=True)], axis=0)
    shares = np.array(
        [to @ _error_products(x) @ to.T / (n * (n - 1)) for x, to, n in zip(groups, maps, sizes, strict=True)]
    )
    if np.any(np.linalg.matrix_rank(shares.sum(axis=0)) < df):
        return unknown
    precision = np.linalg.inv(shares.sum(axis=0))
    statistic, shares = np.einsum("...i,...ij,...j", effect, precision, effect), precision @ shares
    traces = np.einsum("...ij,...ji", shares, shares) + np.einsum("...ii", shares) ** 2
    looseness = np.tensordot(0.5 / (sizes - 1), traces, 1)
    f = statistic / (df + 2 * looseness - 6 * looseness / (df + 2))
    return stats.f.sf(f, df, df * (df + 2) / (3 * looseness))


def _error_products(group: Floats) -> Floats:
    residuals = group - group.mean(axis=-2, keepdims=True)
    return residuals.swapaxes(-1, -2) @ residuals


def weighted_means(groups: Sequence[Floats], weights: Floats, scale: float = 1.0) -> Estimate:
    """Estimate and test a weighted sum of the means of independent groups, each along its last axis.

    The degrees of freedom are Satterthwaite's. One group gives `t_test`, and weights of ±1 Welch's test.
    """
    used = [
        (weight * group, group.shape[-1]) for group, weight in zip(groups, weights, strict=True) if weight
    ]
    value = np.sum([group.mean(axis=-1) for group, _ in used], axis=0)
    if min(size for _, size in used) < 2:
        return Estimate(value, value * np.nan, value * np.nan)
    shares = [(group.var(axis=-1, ddof=1) / size, size - 1) for group, size in used]
    error = np.sqrt(np.sum([share for share, _ in shares], axis=0))
    with np.errstate(invalid="ignore", divide="ignore"):
        df = error**4 / np.sum([share**2 / own_df for share, own_df in shares], axis=0)
        ci95, p = stats.t.ppf(1 - SIGNIFICANCE / 2, df) * error, 2 * stats.t.sf(np.abs(value) / error, df)
    is_flat, is_zero = error <= _ROUNDING * scale, np.abs(value) <= _ROUNDING * scale
    return Estimate(
        value, np.where(is_flat, np.nan, ci95), np.where(is_flat, np.where(is_zero, 1, np.nan), p)
    )


def repeated_phase_anova(cycles: Floats) -> FTest:
    """`repeated_anova` of each level's mean sine against the subject's levels: at two, `phase_test`."""
    return repeated_anova(np.sin(2 * np.pi * (cycles[..., :, None] - cycles[..., None, :])).mean(axis=-1))


def pooled_anova(values: Floats, factors: int, scale: float = 1.0) -> list[FTest]:
    """The main effect of each of the last `factors` axes, with every interaction pooled into one error.

    With the subject as a factor, it rejects too often when people differ in their response.
    """
    axes = tuple(range(-factors, 0))
    centred = values - values.mean(axis=axes, keepdims=True)
    effects = [centred.mean(axis=tuple(set(axes) - {axis}), keepdims=True) for axis in axes]
    cells, dfs = int(np.prod(values.shape[-factors:])), [size - 1 for size in values.shape[-factors:]]
    df_error = cells - 1 - sum(dfs)
    error = ((centred - sum(effects)) ** 2).sum(axis=axes) / df_error
    error = np.where(error > (_ROUNDING * scale) ** 2, error, np.nan)
    ratios = [
        cells * (effect**2).mean(axis=axes) / df / error for effect, df in zip(effects, dfs, strict=True)
    ]
    return [FTest(f, stats.f.sf(f, df, df_error), df, df_error) for f, df in zip(ratios, dfs, strict=True)]


def _about_their_mean(cycles: Floats) -> np.ndarray:
    unit = np.exp(2j * np.pi * cycles)
    return unit * np.exp(-1j * np.angle(unit.mean(axis=-1, keepdims=True)))
