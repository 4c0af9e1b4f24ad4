import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

from korotkoff.pressure.decode import best_run, first_and_last_pair, with_ridge
from korotkoff.pressure.detectors import EnergyDetector
from korotkoff.pressure.intervals import Calibration, Estimate, Known, conformal_bounds
from korotkoff.signals.ridge import Ridge


def ends(pattern):
    run = best_run(np.array([0.99 if mark == "#" else 0.01 for mark in pattern]))
    return run and (run.first, run.last)


@pytest.mark.parametrize(
    ("pattern", "expected"),
    [
        ("..######..", (2, 7)),
        ("#...######...#", (4, 9)),
        ("##.....######..", (7, 12)),
        ("..####.......######..", (2, 18)),
        ("..###.####..", (2, 9)),
        ("####", (0, 3)),
        ("......", None),
    ],
)
def test_stray_beats_are_dropped_and_a_gap_is_bridged(pattern, expected):
    assert ends(pattern) == expected


@given(st.lists(st.floats(-3.9, 3.9), min_size=1, max_size=14).filter(lambda values: max(values) > 0.01))
def test_without_gaps_the_run_is_the_best_of_all_runs(log_odds):
    run = best_run(expit(np.array(log_odds)), gap_cost=np.inf)
    best = max(sum(log_odds[first:stop]) for stop in range(len(log_odds) + 1) for first in range(stop))
    assert sum(log_odds[run.beats]) == pytest.approx(best, abs=1e-6)


def test_rules_on_the_authors_real_decisions(real_data):
    pair_errors, run_errors = [], []
    for _, beats in pd.read_csv(real_data / "pan2017/beats.csv").sort_values("beat").groupby("recording"):
        labelled, decisions = np.flatnonzero(beats["label"])[[0, -1]], beats["predicted"].to_numpy(bool)
        run = best_run(np.where(decisions, 0.9, 0.1))
        pair_errors.append(first_and_last_pair(decisions) - labelled)
        run_errors.append((run.first, run.last) - labelled)
    assert 100 * (np.abs(pair_errors) <= 1).mean(axis=0) == pytest.approx([88.6, 77.0], abs=0.06)
    assert np.std(pair_errors, axis=0, ddof=1) == pytest.approx([2.11, 2.14], abs=0.01)
    assert (np.std(run_errors, axis=0) < [1.6, 2.0]).all()


@pytest.mark.parametrize("count", [19, 39, 199])
def test_intervals_cover_nine_in_ten_of_skewed_errors(count):
    rng, covered = np.random.default_rng(0), []
    for _ in range(1500):
        scales = rng.uniform(5, 20, count + 1)
        references = 120 + scales * (rng.exponential(size=count + 1) - 1)
        estimates = [Estimate(120, scale) for scale in scales]
        cases = list(map(Known, estimates, references, map(str, range(count + 1))))
        bounds = {"sbp": conformal_bounds(cases[1:])}
        low, high = Calibration("", "simulated", count, bounds).interval("sbp", estimates[0])
        covered.append(low <= references[0] <= high)
    assert np.mean(covered) == pytest.approx(0.9, abs=0.025)
    assert conformal_bounds(cases[:18]) is None


def test_one_subjects_many_repeats_do_not_narrow_the_interval():
    rng, covered = np.random.default_rng(0), []
    for _ in range(400):
        biases = rng.normal(0, 4, 21)
        subjects = [*range(19), *[19] * 60]
        cases = [Known(Estimate(120, 1), 120 + biases[n] + rng.normal(), str(n)) for n in subjects]
        low, high = conformal_bounds(cases)
        covered.append(low <= biases[20] + rng.normal() <= high)
    assert np.mean(covered) == pytest.approx(0.9, abs=0.035)


def test_one_loud_knock_does_not_raise_the_energy_threshold():
    levels_db = np.r_[np.full(10, 30.0), 12, 90]  # the threshold is 0.4 of the loud beats' 30 dB
    assert EnergyDetector().from_levels(levels_db)[10] == pytest.approx(0.5)


@pytest.mark.parametrize(("usual_evidence", "first"), [(8.0, 5), (2.5, 4)])
def test_a_first_beat_that_the_ridge_half_believes_is_kept_only_in_noise(usual_evidence, first):
    chances = np.r_[[0.001] * 4, 0.6, [0.9999] * 12, [0.001] * 4]
    evidence, delay_s = np.where(chances > 0.9, usual_evidence, -1.0), np.linspace(0.1, 0, len(chances))
    ridge = Ridge(np.arange(21.0), None, 1.0, chances, delay_s, delay_s, 20 * chances, evidence, 0.003)
    probabilities = np.r_[[0.01] * 4, 0.9, [0.999] * 12, [0.01] * 4]
    run = best_run(with_ridge(probabilities, ridge))
    assert (run.first, run.last) == (first, 16)
