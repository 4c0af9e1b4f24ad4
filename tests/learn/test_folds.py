"""Folds by subject: the default dealing, a manifest's own columns, and subsets for a learning curve."""

import hashlib
from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from korotkoff import KorotkoffError
from korotkoff.learn.config import compose
from korotkoff.learn.folds import deal, split_subjects

NAMES = [f"s{number:02d}" for number in range(30)]


@cache
def default():
    return compose().data


def data(**changes):
    return replace(default(), **changes)


def rows(subjects, **cells):
    return [
        SimpleNamespace(subject=name, where=f"row of {name}", row=SimpleNamespace(extra=cells))
        for name in subjects
    ]


@given(st.lists(st.text(min_size=1), min_size=6, max_size=40, unique=True), st.integers(2, 6), st.randoms())
def test_folds_partition_subjects_whatever_their_order(subjects, folds, random):
    splits = [split_subjects(rows(subjects), data(folds=folds), fold) for fold in range(folds)]
    assert sorted(name for split in splits for name in split.test) == sorted(subjects)
    for split in splits:
        assert sorted(split.training + split.validation + split.test) == sorted(subjects)
        assert split.training and split.validation
        assert abs(len(split.test) - len(subjects) / folds) < 1
    assert (
        split_subjects(rows(random.sample(subjects * 2, 2 * len(subjects))), data(folds=folds), 0)
        == splits[0]
    )


def test_the_default_dealing_goes_round_in_the_order_of_the_names_digests_and_a_seed_deals_again():
    order = sorted(NAMES, key=lambda name: hashlib.sha256(name.encode()).digest())
    dealt = deal(rows(NAMES), data())
    assert dealt == {name: place % 10 for place, name in enumerate(order)}
    again = deal(rows(NAMES), data(split_seed=1))
    assert sum(dealt[name] != again[name] for name in NAMES) > 20 and sorted(again.values()) == sorted(
        dealt.values()
    )


def test_a_fold_column_keeps_its_subjects_in_place_as_the_cohort_changes():
    dealt = deal(rows(NAMES), data())
    kept = [row for name in NAMES[1:] for row in rows([name], Fold=f"{dealt[name]}.0")]
    grown = deal(kept + rows(["newcomer"], Fold=""), data())
    assert grown == {name: dealt[name] for name in NAMES[1:]} | {"newcomer": dealt[NAMES[0]]}


def test_marked_rows_stay_on_their_side_in_every_fold():
    extra = rows([NAMES[0], "a"], split="Train")
    sources = rows(NAMES, split="") + extra + rows(["b"], split="test") + rows(["c"], split="val")
    for fold in (*range(10), "final"):
        split = split_subjects(sources, data(), fold)
        assert "a" in split.training and "b" in split.test and split.validation == ["c"]
        assert not any(split.holds(side, row) for side in ("validation", "test") for row in extra)
        assert split.holds("training", extra[0]) == (NAMES[0] not in split.test)


def test_subsets_are_nested_and_leave_the_other_sides_alone():
    whole, *parts = (split_subjects(rows(NAMES), data(training_subjects=n), 3) for n in (None, 16, 8, 2))
    assert [len(part.training) for part in parts] == [16, 8, 2]
    assert set(whole.training) > set(parts[0].training) > set(parts[1].training) > set(parts[2].training)
    assert all((part.test, part.validation) == (whole.test, whole.validation) for part in parts)


@pytest.mark.parametrize(
    ("sources", "changes", "phrase"),
    [
        (rows(NAMES, fold="0") + rows(["s01"], fold="1"), {}, "s01 has the fold 1 here and 0"),
        (rows(NAMES, split="train") + rows(["s01"], split="test"), {}, "two sides"),
        (rows(NAMES, split="holdout"), {}, "train, validation or test"),
        (rows(NAMES, fold="first"), {}, "whole number"),
        (rows(NAMES, fold="10"), {}, "data.folds=11"),
        (rows(NAMES[:15], fold="0") + rows(NAMES[15:], fold="1"), {}, "data.folds=2"),
        (rows(NAMES), {"training_subjects": 25}, "only 24"),
    ],
)
def test_marks_that_cannot_hold_are_refused(sources, changes, phrase):
    with pytest.raises(KorotkoffError, match=phrase):
        split_subjects(sources, data(**changes), 0)
