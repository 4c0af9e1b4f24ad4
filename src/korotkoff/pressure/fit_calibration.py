"""Calibrate the intervals on recordings whose pressures are known."""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator

from korotkoff.errors import KorotkoffError, located
from korotkoff.pressure.decode import check_dbp_phase
from korotkoff.pressure.detectors import Detector
from korotkoff.pressure.intervals import FEWEST_READINGS, PHASE_IV, Calibration, Known, conformal_bounds
from korotkoff.pressure.measurement import read_pressure
from korotkoff.pressure.reading import Reading
from korotkoff.recording import Recording

Reference = tuple[Recording, str, float, float]  # with its subject, SBP and DBP
Referenced = tuple[Reading, str, float, float]
log = logging.getLogger(__name__)


def fit(readings: Iterable[Referenced], identity: str, data: str, *, warn_of_few: bool = True) -> Calibration:
    """A calibration for the detector with this identity, from its readings of subjects that it never saw.

    `warn_of_few` logs a warning if there are too few subjects.
    """
    known: dict[str, list[Known]] = defaultdict(list)
    for reading, subject, sbp_mmhg, dbp_mmhg in readings:
        for end, estimate in reading._estimates.items():
            reference_mmhg = sbp_mmhg if end == "sbp" else dbp_mmhg
            known[f"{reading.method}_{end}"].append(Known(estimate, reference_mmhg, subject))
    bounds = {
        key: found
        for key, cases in known.items()
        if (found := conformal_bounds(cases, with_allowance=key.startswith("auscultatory")))
    }
    if not bounds:
        most = max(map(len, known.values()), default=0)
        raise KorotkoffError(
            f"only {most} recordings gave a reading, and a 90 % interval needs {FEWEST_READINGS}",
            "Add recordings, from as many subjects as you can",
        )
    subjects = {case.subject for cases in known.values() for case in cases}
    if warn_of_few and len(subjects) < FEWEST_READINGS:
        log.warning(
            "the readings are of only %d subject(s). One person's repeats are alike, so these intervals "
            "may be too narrow for other people: %d or more are advised",
            *(len(subjects), FEWEST_READINGS),
        )
    # Simulated arteries are too alike to show how the envelope's ratios vary; a real cohort shows it.
    allowances = ("auscultatory", "oscillometric") if data == "simulated" else ("auscultatory",)
    return Calibration(identity, data, len(subjects), bounds, (*allowances, PHASE_IV))


def read_references(
    references: Iterable[Reference], detector: Detector, dbp_phase: int | None = None
) -> Iterator[Referenced]:
    """Every recording is read by ear where it has sound, and from its cuff alone as well."""
    check_dbp_phase(dbp_phase)
    for recording, subject, sbp_mmhg, dbp_mmhg in references:
        recording.require("cuff")
        try:
            with located(recording.source or subject):
                readings = [read_pressure(recording, by, dbp_phase) for by in (detector, None)]
        except KorotkoffError as error:  # like a rejected reading, it would be given no interval
            log.warning("left out: %s", error)
            continue
        for reading in {reading.method: reading for reading in readings}.values():
            yield reading, subject, sbp_mmhg, dbp_mmhg


def calibrate(
    references: Iterable[Reference], detector: Detector, data: str, dbp_phase: int | None = None
) -> Calibration:
    return fit(read_references(references, detector, dbp_phase), detector.identity, data)
