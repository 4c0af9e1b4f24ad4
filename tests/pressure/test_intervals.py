import numpy as np
import pytest

from korotkoff.pressure.fit_calibration import fit
from korotkoff.pressure.intervals import Calibration, Estimate, Known, conformal_bounds, estimate_at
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
