"""The table and the Bland-Altman plots of a device study."""

from __future__ import annotations

from korotkoff.report.bland_altman import Pairs, bland_altman_plot
from korotkoff.report.cells import UNKNOWN, format_fixed
from korotkoff.report.figures import Drawing, mark_data
from korotkoff.report.page import Notice, Picture, Section, Table
from korotkoff.studies.agreement import (
    ISO_MEAN_MMHG,
    ISO_PAIRS,
    ISO_SD_MMHG,
    ISO_SUBJECTS,
    Agreement,
    PressureAgreement,
)

NOT_A_VALIDATION = (
    "Meeting these numbers is not a validation: the standards also fix who is measured, and how."
)


def agreement_sections(result: Agreement, data: str = "") -> list[Section]:
    """The page's sections. `data` is the figure's title, such as "Simulated data"."""
    caption = (
        "Bland-Altman plots: each pair's error, the mean (solid) and the 95 % limits of agreement (dashed), "
        "which allow for repeats within a subject."
    )
    blocks: list[str | Table | Picture | Notice] = [
        *(Notice(note) for note in result.notes),
        Table("Errors, reading less reference", agreement_rows(result)),
        f"Criterion 1 asks for a mean within ±{ISO_MEAN_MMHG:g} mmHg and an SD over all pairs of at most "
        f"{ISO_SD_MMHG:g} mmHg. Criterion 2 limits the SD of the subjects' mean errors. The sample should "
        f"have {ISO_SUBJECTS} subjects and {ISO_PAIRS} pairs, spread evenly. {NOT_A_VALIDATION}",
        Picture("bland_altman", caption, bland_altman(result, data)),
    ]
    return [Section("Agreement with the reference", blocks)]


def agreement_rows(result: Agreement) -> list[dict[str, object]]:
    sbp, dbp = _cells(result.sbp), _cells(result.dbp)
    return [{"Measure": name, "SBP": sbp[name], "DBP": dbp[name]} for name in sbp]


def _cells(errors: PressureAgreement) -> dict[str, object]:
    verdict = {True: "met", False: "not met", None: UNKNOWN}
    return {
        "Pairs": errors.n,
        "Subjects": errors.subjects,
        "Rows left out": errors.left_out,
        "Mean ± SD (mmHg)": f"{format_fixed(errors.mean, 2)} ± {format_fixed(errors.sd, 2)}",
        "SD allowing for repeats (mmHg)": format_fixed(errors.repeated_sd, 2),
        "Limits of agreement (mmHg)": _joined(errors.limits_of_agreement, " to "),
        "ISO 81060-2 sample size": verdict[errors.iso_sample],
        "ISO 81060-2 criterion 1": verdict[errors.iso_criterion_1],
        "SD between subjects (mmHg)": format_fixed(errors.subject_sd, 2),
        "Its limit at this mean (mmHg)": format_fixed(errors.subject_sd_limit, 2),
        "ISO 81060-2 criterion 2": verdict[errors.iso_criterion_2],
        "Within 5 / 10 / 15 mmHg (%)": _joined(errors.within_percent, " / "),
        "BHS grade": errors.bhs_grade,
    }


def _joined(values: tuple[float, ...] | None, separator: str) -> str:
    return separator.join(format_fixed(value, 1) for value in values) if values else UNKNOWN


def bland_altman(result: Agreement, data: str) -> Drawing:
    panels = [
        Pairs(name, errors.averages_mmhg, errors.errors_mmhg, errors.mean, errors.limits_of_agreement)
        for name, errors in (("SBP", result.sbp), ("DBP", result.dbp))
    ]
    labels = "Mean of reading and reference (mmHg)", "Reading less reference (mmHg)"
    return mark_data(bland_altman_plot(panels, *labels, least_reach=10), data)
