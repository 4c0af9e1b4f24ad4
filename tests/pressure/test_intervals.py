import numpy as np
import pytest

from korotkoff.findings import Finding
from korotkoff.pressure.fit_calibration import fit
from korotkoff.pressure.intervals import Calibration, Estimate, Known, conformal_bounds, estimate_at, widened
from korotkoff.pressure.oscillometric import Oscillometric
from korotkoff.pressure.reading import Reading


def known(errors, subjects, scale=2.0):
    return [Known(Estimate(120, scale), 120 + e, str(s)) for e, s in zip(errors, subjects, strict=True)]


def test_the_bounds_are_the_conformal_order_statistics():
    errors = np.arange(-20, 39)  # of 59, the third from each end: 60 × 0.05
    assert conformal_bounds(known(errors, range(59))) == (-9, 18)
    assert conformal_bounds(known(errors[:18], range(18))) is None


def test_one_subjects_many_readings_do_not_narrow_the_interval():
    rng, covered = np.random.default_rng(0), []
    for _ in range(150):
        errors = np.r_[rng.normal(0, 4, 19), rng.normal(0, 0.5, 60)]
        low, high = conformal_bounds(known(errors, [*range(19), *[19] * 60], scale=1))
        fresh = rng.normal(0, 4, 200)
        covered.append(np.mean((fresh >= low) & (fresh <= high)))
    assert 0.88 < np.mean(covered) < 0.93


def test_the_scale_adds_each_doubt_in_squares():
    chances = np.array([0, 0.25, 0.75, 0])
    estimate = estimate_at(np.array([130.0, 125, 120, 115]), 2, chances, swing_mmhg=3)
    assert (estimate.mmhg, estimate.scale_mmhg**2) == pytest.approx((120, 1.5**2 + 2**2 + 0.25 * 25 + 9))


def test_rivals_are_always_reached_and_allowances_on_request():
    estimate = Estimate(120, 2, must_cover_mmhg=(131,), may_cover_mmhg=(110,))
    bounds = {"auscultatory_sbp": (-1, 2)}
    for allowances, expected in (((), (118, 131)), (("auscultatory",), (110, 131))):
        assert Calibration("", "", 0, bounds, allowances).interval("auscultatory_sbp", estimate) == expected


@pytest.mark.parametrize(("people", "warned"), [(5, True), (18, True), (19, False), (40, False)])
def test_a_calibration_on_fewer_than_19_people_is_warned_of(caplog, people, warned):
    reading = Reading("auscultatory", _estimates={"sbp": Estimate(120, 2)})
    fit([(reading, str(number % people), 100.0 + number, 80.0) for number in range(40)], "model", "real")
    assert (f"only {people} subject" in caplog.text) == warned


def test_each_pressure_is_calibrated_against_its_own_reference(caplog):
    reading = Reading("auscultatory", _estimates={"sbp": Estimate(120, 2), "dbp": Estimate(80, 4)})
    references = [(reading, "one", 116.0 + number, 66.0 + number) for number in range(19)]
    bounds = fit(references, "model", "real", warn_of_few=False).bounds
    assert bounds == {"auscultatory_sbp": (-2, 7), "auscultatory_dbp": (-3.5, 1)} and not caplog.records


@pytest.mark.parametrize(
    ("code", "end", "must", "may"),
    [
        ("fast-deflation", "sbp", (120, 120), (120, 120)),
        ("noise", "sbp", (120, 120), (115, 127)),
        ("noise", "dbp", (80, 80), (74, 85)),
        ("inflated-too-little", "sbp", (120, 120), (115, 135)),
        ("ended-too-soon", "dbp", (80, 80), (65, 85)),
        ("sounds-begin-late", "sbp", (115, 143), (115, 143)),
        ("sounds-stop-early", "dbp", (62, 89), (62, 89)),
    ],
)
def test_what_a_doubt_does_to_its_end(code, end, must, may):
    """A doubt allows 2.5 scales and the cuff's 127/74. The envelope crosses its ratios on the grid."""
    grid = np.arange(40.0, 160)
    shares = np.interp(
        grid, (40, 62, 74, 89, 95, 115, 127, 143, 160), (0.2, 0.45, 0.7, 0.95, 1, 0.8, 0.5, 0.3, 0.1)
    )
    envelope, estimate = (
        Oscillometric(127, 74, 95, (), grid, shares),
        Estimate(120 if end == "sbp" else 80, 2),
    )
    doubted = widened(estimate, end, [Finding(code, "", end=end)], envelope)
    assert (doubted.reach(False), doubted.reach(True)) == (pytest.approx(must), pytest.approx(may))
    others = [Finding(code, "", end="dbp" if end == "sbp" else "sbp"), Finding(code, "", "good", end)]
    assert widened(estimate, end, others, envelope) == estimate
