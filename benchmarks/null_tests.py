"""How often each test that we print gives p < 0.05 in simulated studies with no true effect.

The cases are those of tests/studies/test_significance.py, with more studies and another seed.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from itertools import product

import numpy as np

from korotkoff.recording import Floats
from korotkoff.studies import significance as tests

STUDIES, SEED = 10_000, 1

Cases = Iterator[tuple[str, Floats]]


def conditions(rng: np.random.Generator) -> Cases:
    for (subjects, levels), response_sd in product([(8, 2), (30, 2), (15, 3), (30, 3), (30, 5)], [0, 3]):
        people = rng.normal(size=(2, STUDIES, subjects, 1))
        values = 5 * people[0] + response_sd * people[1] * np.arange(levels)
        values += rng.normal(size=values.shape)
        yield "Repeated-measures ANOVA", tests.repeated_anova(values).p
        yield "Paired t test", tests.t_test(values[..., 1] - values[..., 0]).p
    values = rng.normal(size=(STUDIES, 30, 2, 3))
    for effect in tests.pooled_anova(values, 3):
        yield "Pooled ANOVA, people respond alike", effect.p
    values += 2 * rng.normal(size=(STUDIES, 30, 2, 1))
    yield "Pooled ANOVA, people differ", tests.pooled_anova(values, 3)[1].p


def phases(rng: np.random.Generator) -> Cases:
    for subjects, scatter_cycles in product([12, 30], [0.03, 0.2, 10]):
        own = rng.uniform(size=(STUDIES, subjects, 1))
        cycles = (own + rng.normal(0, scatter_cycles, (STUDIES, subjects, 3)) + 0.5) % 1 - 0.5
        yield "Paired test of phases", tests.phase_test(cycles[..., 1] - cycles[..., 0]).p
        yield "ANOVA of phases", tests.repeated_phase_anova(cycles).p


def rate_errors(rng: np.random.Generator) -> Cases:
    shape = (STUDIES, 30, 6, 2)
    bins = rng.normal(0, 0.4, (STUDIES, 30, 1, 1)) + rng.normal(0, np.where(rng.random(shape) < 0.1, 8, 0.5))
    errors_hz = bins.round() / 64
    for errors in (errors_hz, np.diff(errors_hz)):
        yield "Bias and repeats of a breathing rate", tests.t_test(errors.mean(axis=(2, 3))).p


def variation(rng: np.random.Generator) -> Cases:
    for called in (0.5, 0.8, 0.95):
        own = rng.beta(4 * called, 4 * (1 - called), (STUDIES, 10, 14, 1))
        percent = 100 * rng.binomial(3, own, (STUDIES, 10, 14, 2)) / 3  # two beats, over three repeats
        sd = np.sqrt(1.5 * percent * (100 - percent)).reshape(STUDIES, 140, 2)
        yield "Variation, between beats", tests.t_test(np.diff(percent.mean(axis=2))[..., 0], 100).p
        yield "Variation, between folds", tests.one_way_anova(list(percent[..., 0].swapaxes(0, 1)), 100).p
        yield "Variation, within-subject SD", tests.t_test(np.diff(sd)[..., 0], 100).p


def groups(rng: np.random.Generator) -> Cases:
    designs = [((6, 6), 2), ((5, 20), 2), ((8, 24), 2), ((8, 24), 4), ((8, 14, 22), 3), ((12, 18, 30), 3)]
    for (sizes, levels), widest in product(designs, [1, 2]):
        values = []
        for size, spread in zip(sizes, np.linspace(widest, 1, len(sizes)), strict=True):
            own, response = rng.normal(size=(2, STUDIES, size, 1))
            noise = rng.normal(size=(STUDIES, size, levels))
            values.append(spread * (3 * own + response * np.arange(levels) + noise))
        for is_within, is_between in ((True, False), (False, True), (True, True)):
            scores = [group @ tests.effect_contrasts([levels], [is_within]).T for group in values]
            between = tests.effect_contrasts([len(sizes)], [is_between])
            spreads = "equal spreads" if widest == 1 else "unequal spreads"
            yield f"Mixed ANOVA, {spreads}", tests.contrast_anova(scores, between).p
            yield "Welch's test of an effect", tests.welch_james_p(scores, between)
            yield "Differences of a study", tests.weighted_means([x[..., 0] for x in scores], between[0]).p


def main() -> None:
    rng, rejected = np.random.default_rng(SEED), defaultdict(list)
    for cases in (conditions, phases, rate_errors, variation, groups):
        for name, p in cases(rng):
            rejected[name].append(100 * np.mean(p < tests.SIGNIFICANCE))
    print(f"Simulated: the share of {STUDIES:,} studies with p < 0.05, from the lowest case to the highest")
    for name, percent in rejected.items():
        print(f"{name:40} {min(percent):4.1f} to {max(percent):4.1f} %")


if __name__ == "__main__":
    main()
