"""Agreement of a device with a reference: ISO 81060-2, BHS grades and Bland-Altman limits."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import ndtr

from korotkoff.errors import KorotkoffError
from korotkoff.io.tables.columns import is_blank, names, numbers, refuse_rows, require_columns
from korotkoff.recording import Floats
from korotkoff.report.provenance import data_kind
from korotkoff.result import Brief, Result, frame_of
from korotkoff.studies.design import same_subjects

if TYPE_CHECKING:
    from korotkoff.report.figures import Drawing

PRESSURES = ("sbp", "dbp", "sbp_reference", "dbp_reference")
ISO_MEAN_MMHG, ISO_SD_MMHG = 5.0, 8.0
ISO_SUBJECTS, ISO_PAIRS = 85, 255
_ISO_TOLERABLE_MMHG, _ISO_PROBABILITY = 10.0, 0.85
_ISO_TABLE_MMHG = 0.03  # how far criterion 2's computed limit lies from the values quoted from the standard
BHS_BOUNDS_MMHG = (5, 10, 15)
BHS_PERCENT = {"A": (60, 85, 95), "B": (50, 75, 90), "C": (40, 65, 85)}
_PLAUSIBLE_MMHG = (10.0, 400.0)
_LEAST_USUAL_SBP_MMHG = 35.0  # above any pressure in kPa
_LIMITS_SD = 1.96
_LEAST_EVENNESS = 0.9  # one subject in ten with a pair too few gives 0.99
_ROUNDING = 1e-9  # 128.3 - 123.3 is within 5


@dataclass(frozen=True)
class PressureAgreement(Brief):
    """Errors, device less reference, in mmHg. What too few pairs cannot give is None.

    Attributes:
        n: The pairs used.
        left_out: The rows with a blank reading or reference.
        sd: Over all pairs, as the standard takes it.
        subject_sd: The SD of the subjects' mean errors.
        subject_sd_limit: The most that criterion 2 allows at this mean. None beyond ±5 mmHg.
        limits_of_agreement: The mean ± 1.96 `repeated_sd`.
        within_percent: The share of errors within 5, 10 and 15 mmHg.
        repeated_sd: The SD of one error in a new subject, allowing for repeats within subjects.
        plain_limits: The mean ± 1.96 `sd`, which takes every pair as independent.
        subject_mean: The mean of the subjects' mean errors.
        effective_subjects: How many subjects with equal numbers of pairs would weigh as evenly.
        iso_sample: Whether there are enough subjects and pairs for the standard, evenly spread.
    """

    _SHOWN = ("n", "mean", "sd", "limits_of_agreement", "bhs_grade", "iso_criterion_1", "iso_criterion_2")

    n: int
    subjects: int
    left_out: int
    mean: float | None
    sd: float | None
    subject_sd: float | None
    subject_sd_limit: float | None
    limits_of_agreement: tuple[float, float] | None
    within_percent: tuple[float, ...] | None
    bhs_grade: str | None
    iso_criterion_1: bool | None
    iso_criterion_2: bool | None
    repeated_sd: float | None
    plain_limits: tuple[float, float] | None
    subject_mean: float | None
    effective_subjects: float | None
    iso_sample: bool
    averages_mmhg: Floats = field(repr=False, compare=False)
    errors_mmhg: Floats = field(repr=False, compare=False)


@dataclass(frozen=True)
class Agreement(Result):
    """Meeting the criteria is not a validation; `notes` says where the sample falls short of one."""

    sbp: PressureAgreement
    dbp: PressureAgreement
    notes: tuple[str, ...]
    data: str | None = field(default=None, repr=False, compare=False)  # real, constructed or simulated

    def to_frame(self) -> pd.DataFrame:
        """A row for SBP and one for DBP."""
        frame = frame_of(PressureAgreement, (self.sbp, self.dbp))
        frame.insert(0, "pressure", ["sbp", "dbp"])
        return frame

    def plot(self) -> Drawing:
        """The Bland-Altman plots."""
        from korotkoff.studies.report.agreement import bland_altman

        return bland_altman(self, data_kind([self.data]).label(""))

    def _summary(self) -> Iterator[tuple[str, object]]:
        for end in ("sbp", "dbp"):
            for name in ("n", "mean", "sd", "bhs_grade", "iso_criterion_1", "iso_criterion_2"):
                yield f"{end}.{name}", getattr(getattr(self, end), name)
        yield from (("data", self.data), ("notes", self.notes))


def analyse_agreement(readings: pd.DataFrame) -> Agreement:
    """Compare `sbp` and `dbp` with `sbp_reference` and `dbp_reference`, by `subject`.

    A pair with a blank, as a rejected measurement leaves, is counted and left out.

    Raises:
        KorotkoffError: A column is missing, a cell cannot be a pressure, or no pair is complete.

    Example:
        >>> result = analyse_agreement(pandas.read_csv("readings.csv", dtype={"subject": str}))
        >>> result.sbp.mean, result.sbp.limits_of_agreement
        >>> result.plot().save("agreement.pdf", width="single")
    """
    require_columns(readings, ("subject", *PRESSURES))
    mmhg = _pressures(readings)
    given = mmhg.notna().any(axis=1).to_numpy()
    subjects, spellings = same_subjects(names(readings["subject"].astype(object).where(given, "no reading")))
    sbp, dbp = (_compare(mmhg[name], mmhg[f"{name}_reference"], subjects) for name in ("sbp", "dbp"))
    if not (sbp.n or dbp.n):
        raise KorotkoffError(
            "no row has both a reading and its reference", f"Fill in the columns {', '.join(PRESSURES)}"
        )
    errors = pd.DataFrame({name.upper(): mmhg[name] - mmhg[f"{name}_reference"] for name in ("sbp", "dbp")})
    used = errors.notna().any(axis=1).to_numpy()
    notes = (
        *spellings,
        *_sample_notes(sbp, dbp),
        *_borderline_notes({"SBP": sbp, "DBP": dbp}),
        *_weight_notes({"SBP": sbp, "DBP": dbp}, errors, subjects),
        *_quality_notes(readings[used], errors[used]),
        *_method_notes(readings[used]),
    )
    return Agreement(sbp, dbp, notes, data_kind(readings.get("data")).text)


def subject_sd_limit(mean_mmhg: float) -> float | None:
    """The SD at which a normal error with this mean is within ±10 mmHg with probability 0.85.

    The standard gives none for a mean beyond ±5 mmHg, so criterion 2 cannot be met there.
    """
    if abs(mean_mmhg) > ISO_MEAN_MMHG + _ROUNDING:
        return None

    def surplus(sd: float) -> float:
        inside = ndtr((_ISO_TOLERABLE_MMHG - mean_mmhg) / sd) - ndtr((-_ISO_TOLERABLE_MMHG - mean_mmhg) / sd)
        return float(inside - _ISO_PROBABILITY)

    return float(brentq(surplus, _ROUNDING / 10, _ISO_TOLERABLE_MMHG))


def repeated_sd(errors: Floats, subjects: np.ndarray) -> Floats:
    """The SD of one error in a new subject: the variances between and within subjects, summed.

    This is Bland and Altman's method for a true value that varies between repeats
    (doi:10.1080/10543400701329422). Pairs run along the last axis. It needs two or more subjects.
    """
    codes, pairs = np.unique(subjects, return_inverse=True, return_counts=True)[1:]
    sums = np.add.reduceat(errors[..., np.argsort(codes)], np.cumsum(pairs) - pairs, axis=-1)
    means, total, count = sums / pairs, len(codes), len(pairs)
    within = ((errors - means[..., codes]) ** 2).sum(axis=-1) / max(total - count, 1)
    between = (pairs * (means - errors.mean(axis=-1, keepdims=True)) ** 2).sum(axis=-1) / (count - 1)
    usual_pairs = (total - (pairs**2).sum() / total) / (count - 1)
    return np.sqrt(within + np.maximum(between - within, 0) / usual_pairs)


def _pressures(readings: pd.DataFrame) -> pd.DataFrame:
    mmhg = pd.DataFrame({name: numbers(readings[name], blanks=True) for name in PRESSURES})
    low, high = _PLAUSIBLE_MMHG
    for name in PRESSURES:
        usual = mmhg[name][mmhg[name] > 0].median()
        if name.startswith("sbp") and usual < _LEAST_USUAL_SBP_MMHG:
            raise KorotkoffError(
                f"{name} is usually {usual:g}, too low for mmHg", "Convert it: 1 kPa is 7.5006 mmHg"
            )
        refuse_rows(
            (mmhg[name] < low) | (mmhg[name] > high),
            mmhg[name],
            f"outside {low:g} to {high:g} mmHg",
            "Correct it, or leave the cell blank if the measurement failed",
        )
    for suffix in ("", "_reference"):
        refuse_rows(
            mmhg[f"sbp{suffix}"] < mmhg[f"dbp{suffix}"],
            mmhg[f"sbp{suffix}"],
            f"below dbp{suffix}",
            "Check whether the two are swapped",
        )
    return mmhg


def _compare(device: pd.Series, reference: pd.Series, subjects: np.ndarray) -> PressureAgreement:
    paired = (device.notna() & reference.notna()).to_numpy()
    errors = (device - reference)[paired]
    by_subject = errors.groupby(subjects[paired]).agg(["mean", "size"])
    mean = sd = subject_sd = limit = within = grade = first = second = None
    repeated = subject_mean = effective = None
    if len(errors):
        mean, subject_mean = float(errors.mean()), float(by_subject["mean"].mean())
        effective = len(errors) ** 2 / float((by_subject["size"] ** 2).sum())
        limit = subject_sd_limit(mean)
        within = tuple(100 * float((errors.abs() <= bound + _ROUNDING).mean()) for bound in BHS_BOUNDS_MMHG)
        earned = (name for name, least in BHS_PERCENT.items() if min(np.subtract(within, least)) > -_ROUNDING)
        grade = next(earned, "D")
        if len(errors) > 1:
            sd = float(errors.std(ddof=1))
            first = abs(mean) <= ISO_MEAN_MMHG + _ROUNDING and sd <= ISO_SD_MMHG + _ROUNDING
        if len(by_subject) > 1:
            subject_sd = float(by_subject["mean"].std(ddof=1))
            second = limit is not None and subject_sd <= limit
            repeated = float(repeated_sd(errors.to_numpy(), subjects[paired]))
    is_large = len(by_subject) >= ISO_SUBJECTS and len(errors) >= ISO_PAIRS
    return PressureAgreement(
        n=len(errors),
        subjects=len(by_subject),
        left_out=int((~paired).sum()),
        mean=mean,
        sd=sd,
        subject_sd=subject_sd,
        subject_sd_limit=limit,
        limits_of_agreement=_limits(mean, sd if repeated is None else repeated),
        within_percent=within,
        bhs_grade=grade,
        iso_criterion_1=first,
        iso_criterion_2=second,
        repeated_sd=repeated,
        plain_limits=_limits(mean, sd),
        subject_mean=subject_mean,
        effective_subjects=effective,
        iso_sample=is_large and _is_even(effective, len(by_subject)),
        averages_mmhg=((device + reference) / 2)[paired].to_numpy(),
        errors_mmhg=errors.to_numpy(),
    )


def _limits(mean: float | None, sd: float | None) -> tuple[float, float] | None:
    return None if mean is None or sd is None else (mean - _LIMITS_SD * sd, mean + _LIMITS_SD * sd)


def _is_even(effective_subjects: float | None, subjects: int) -> bool:
    return effective_subjects is None or effective_subjects >= _LEAST_EVENNESS * subjects


def _borderline_notes(results: dict[str, PressureAgreement]) -> Iterator[str]:
    for name, each in results.items():
        sd, limit = each.subject_sd, each.subject_sd_limit
        if sd is not None and limit is not None and abs(sd - limit) <= _ISO_TABLE_MMHG + _ROUNDING:
            yield (
                f"Criterion 2 is too close to call for {name}: the SD between subjects, {sd:.3f} mmHg, "
                f"is within {_ISO_TABLE_MMHG:g} of our computed limit, {limit:.3f}. "
                "The standard's own table decides."
            )


def _weight_notes(
    results: dict[str, PressureAgreement], errors: pd.DataFrame, subjects: np.ndarray
) -> Iterator[str]:
    uneven = [name for name, each in results.items() if not _is_even(each.effective_subjects, each.subjects)]
    if not uneven:
        return
    pairs = pd.Series(subjects[errors[uneven[0]].notna()]).value_counts()
    means = " and ".join(
        f"{each.subject_mean:z.1f} mmHg for {name}" for name, each in results.items() if each.n
    )
    yield (
        f"The pairs are spread unevenly: subject {pairs.index[0]} has {pairs.iloc[0]} of the {pairs.sum()}, "
        f"and others as few as {pairs.iloc[-1]}. ISO 81060-2 weighs subjects alike, but here the mean, the "
        "limits, the criteria and the grades lean towards those with more pairs. "
        f"With equal weights the mean error is {means}."
    )


def _stated(readings: pd.DataFrame, name: str) -> pd.Series:
    """What `measure --table` says of each reading, with NaN for a blank."""
    cells = readings[name] if name in readings else pd.Series(index=readings.index, dtype=object)
    return cells.astype(str).str.strip().str.lower().mask(is_blank(cells))


def _counted(cells: pd.Series) -> str:
    return ", ".join(f"{count} {name}" for name, count in cells.value_counts().items())


def _quality_notes(readings: pd.DataFrame, errors: pd.DataFrame) -> Iterator[str]:
    quality = _stated(readings, "quality")
    is_poor = quality.isin(("doubtful", "rejected")).to_numpy()
    if not is_poor.any():
        return
    rest = {name: column.dropna() for name, column in errors[~is_poor].items()}
    alone = " and ".join(
        f"{own.mean():z.1f} ± {own.std():.1f} mmHg for {name}" for name, own in rest.items() if len(own) > 1
    )
    yield (
        f"Readings of lower quality are counted with the rest: {_counted(quality[is_poor])}, "
        f"of {len(readings)}." + (f" Without them the error is {alone}." if alone else "")
    )


def _method_notes(readings: pd.DataFrame) -> Iterator[str]:
    """A fallback to the cuff is another method."""
    if (methods := _stated(readings, "method")).nunique() > 1:
        yield f"Readings by different methods are pooled: {_counted(methods)}."


def _sample_notes(sbp: PressureAgreement, dbp: PressureAgreement) -> tuple[str, ...]:
    notes = []
    subjects, pairs = min(sbp.subjects, dbp.subjects), min(sbp.n, dbp.n)
    if subjects < ISO_SUBJECTS or pairs < ISO_PAIRS:
        notes.append(
            f"The sample is too small for ISO 81060-2, which asks for {ISO_SUBJECTS} subjects and "
            f"{ISO_PAIRS} pairs: it has {subjects} and {pairs}."
        )
    if sbp.left_out or dbp.left_out:
        notes.append(
            f"Rows with a blank reading or reference are left out: {sbp.left_out} for SBP and "
            f"{dbp.left_out} for DBP, of {sbp.n + sbp.left_out}. If they were the hard cases, "
            "the agreement looks better than it is."
        )
    if pairs < 2:
        notes.append("The SD and criterion 1 need two or more pairs.")
    if subjects < 2:
        notes.append(
            "The SD between subjects and criterion 2 need two or more subjects. "
            "With one, the limits of agreement hold for that person alone."
        )
    notes += [
        f"Criterion 2 cannot be met for {name}, as its mean error lies beyond ±{ISO_MEAN_MMHG:g} mmHg."
        for name, each in (("SBP", sbp), ("DBP", dbp))
        if each.n and each.subject_sd_limit is None
    ]
    return tuple(notes)
