"""Each test that we print, against a separate implementation and on simulated studies with no true effect."""

import numpy as np
import pytest
from scipy import linalg, stats

from korotkoff.studies import significance as tests
from korotkoff.studies.agreement import repeated_sd

STUDIES = 3000


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def assert_nominal(is_rejected):
    assert 0.03 <= np.mean(is_rejected) <= 0.07


@pytest.mark.parametrize(("subjects", "levels"), [(8, 2), (30, 2), (15, 3), (30, 3), (30, 5)])
@pytest.mark.parametrize("response_sd", [0, 3])
def test_null_anova_and_paired_test_when_people_differ_in_their_response(rng, subjects, levels, response_sd):
    people = rng.normal(size=(2, STUDIES, subjects, 1))
    values = 5 * people[0] + response_sd * people[1] * np.arange(levels)
    values += rng.normal(size=values.shape)
    assert_nominal(tests.repeated_anova(values).p < 0.05)
    differences = values[..., 1] - values[..., 0]
    assert_nominal(tests.t_test(differences).p < 0.05)
    assert_nominal(np.abs(differences.mean(axis=-1)) > tests.mean_ci95(differences))


def mixed_effects(rng, sizes, spreads, levels):
    """Each effect's scores by group, and its contrasts between them. People differ in their response."""
    groups = []
    for size, spread in zip(sizes, spreads, strict=True):
        own, response = rng.normal(size=(2, STUDIES, size, 1))
        groups.append(
            spread * (3 * own + response * np.arange(levels) + rng.normal(size=(STUDIES, size, levels)))
        )
    for is_within, is_between in ((True, False), (False, True), (True, True)):
        within = tests.effect_contrasts([levels], [is_within])
        yield [group @ within.T for group in groups], tests.effect_contrasts([len(sizes)], [is_between])


@pytest.mark.parametrize(("sizes", "levels"), [((6, 6), 2), ((5, 20), 2), ((8, 24), 4), ((8, 14, 22), 3)])
def test_null_mixed_anova_with_unequal_groups(rng, sizes, levels):
    for scores, between in mixed_effects(rng, sizes, np.ones(len(sizes)), levels):
        assert_nominal(tests.contrast_anova(scores, between).p < 0.05)


@pytest.mark.parametrize(("sizes", "levels"), [((8, 24), 2), ((12, 18, 30), 3)])
def test_null_welch_tests_hold_where_the_small_group_varies_most_and_the_anova_fails(rng, sizes, levels):
    for scores, between in mixed_effects(rng, sizes, np.linspace(2, 1, len(sizes)), levels):
        assert np.mean(tests.contrast_anova(scores, between).p < 0.05) > 0.08
        assert_nominal(tests.welch_james_p(scores, between) < 0.05)
        difference = tests.weighted_means([score[..., 0] for score in scores], between[0])
        assert_nominal(np.abs(difference.value) > difference.ci95)


def test_null_pooled_anova_holds_only_if_people_respond_alike(rng):
    values = rng.normal(size=(STUDIES, 30, 2, 3))
    for effect in tests.pooled_anova(values, 3):
        assert_nominal(effect.p < 0.05)
    values += 2 * rng.normal(size=(STUDIES, 30, 2, 1))
    assert np.mean(tests.pooled_anova(values, 3)[1].p < 0.05) > 0.15
    assert_nominal(tests.repeated_anova(values.mean(axis=-1)).p < 0.05)


@pytest.mark.parametrize("scatter_cycles", [0.03, 0.2, 10])
@pytest.mark.parametrize("subjects", [12, 30])
def test_null_phases(rng, scatter_cycles, subjects):
    cycles = rng.uniform(size=(STUDIES, subjects, 1)) + rng.normal(0, scatter_cycles, (STUDIES, subjects, 3))
    cycles = (cycles + 0.5) % 1 - 0.5
    paired = tests.phase_test(cycles[..., 1] - cycles[..., 0])
    assert_nominal(paired.p < 0.05)
    assert_nominal(tests.repeated_phase_anova(cycles).p < 0.05)
    two_levels = tests.repeated_phase_anova(cycles[..., :2])
    np.testing.assert_allclose([two_levels.f, two_levels.p], [paired.t**2, paired.p], atol=1e-8)


@pytest.mark.parametrize("scatter_cycles", [0.03, 0.2])
def test_a_mean_phases_interval_covers_it_and_a_true_shift_is_found(rng, scatter_cycles):
    cycles = rng.normal(0.15, scatter_cycles, (STUDIES, 30))
    errors = stats.circmean(cycles - 0.15, 0.5, -0.5, axis=-1)
    assert_nominal(np.abs(errors) > tests.phase_ci95(cycles))
    assert np.mean(tests.phase_test(cycles).p < 0.05) > 0.8
    assert tests.phase_ci95(np.arange(10) / 10) == 0.5


@pytest.mark.parametrize("called", [0.5, 0.8, 0.95])
def test_null_tests_of_variation_on_ten_folds_of_fourteen(rng, called):
    own = rng.beta(4 * called, 4 * (1 - called), (STUDIES, 10, 14, 1))
    percent = 100 * rng.binomial(3, own, (STUDIES, 10, 14, 2)) / 3  # two beats, over three repeats
    assert_nominal(tests.t_test(np.diff(percent.mean(axis=2))[..., 0], 100).p < 0.05)
    assert_nominal(tests.one_way_anova(list(percent[..., 0].swapaxes(0, 1)), 100).p < 0.05)
    sd = np.sqrt(1.5 * percent * (100 - percent)).reshape(STUDIES, 140, 2)
    assert_nominal(tests.t_test(np.diff(sd)[..., 0], 100).p < 0.05)


def test_null_tests_of_rate_errors_in_whole_bins_with_outliers(rng):
    shape = (STUDIES, 30, 6, 2)
    bins = rng.normal(0, 0.4, (STUDIES, 30, 1, 1)) + rng.normal(0, np.where(rng.random(shape) < 0.1, 8, 0.5))
    errors_hz = bins.round() / 64
    assert_nominal(tests.t_test(errors_hz.mean(axis=(2, 3))).p < 0.05)
    assert_nominal(tests.t_test(np.diff(errors_hz).mean(axis=(2, 3))).p < 0.05)


@pytest.mark.parametrize("pairs", [[3] * 85, [1, 2, 3, 10] * 12])
def test_one_new_error_in_twenty_falls_outside_the_limits_of_agreement(rng, pairs):
    subjects = rng.permutation(np.repeat(np.arange(len(pairs)), pairs))
    errors = rng.normal(0, 4, (STUDIES, len(pairs)))[:, subjects] + rng.normal(0, 3, (STUDIES, len(subjects)))
    sd = repeated_sd(errors, subjects)
    assert np.mean(sd**2) == pytest.approx(25, rel=0.015)
    assert_nominal(np.abs(rng.normal(0, 5, (10, STUDIES)) - errors.mean(axis=-1)) > 1.96 * sd)


def test_greenhouse_geisser_from_the_eigenvalues_of_the_contrasts(rng):
    values = rng.normal(size=(9, 4)) * [1, 1, 2, 5] + [0, 1, 2, 3]
    contrasts = values @ linalg.helmert(4).T
    variances = np.linalg.eigvalsh(np.cov(contrasts.T))
    epsilon = variances.sum() ** 2 / (3 * (variances**2).sum())
    f = 9 * (contrasts.mean(axis=0) ** 2).sum() / variances.sum()
    expected = (f, stats.f.sf(f, 3 * epsilon, 24 * epsilon), 3, 24, epsilon)
    assert tuple(map(float, tests.repeated_anova(values))) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("differences", "p"), [([0, 0, 0], 1), ([0, 1e-16, 0], 1), ([2, 2, 2], np.nan), ([2], np.nan)]
)
def test_differences_with_no_spread(differences, p):
    np.testing.assert_equal(float(tests.t_test(differences).p), p)
    if len(differences) > 1:
        levels = np.column_stack([np.arange(3.0), np.arange(3.0) + differences])
        np.testing.assert_equal(float(tests.repeated_anova(levels).p), p)
