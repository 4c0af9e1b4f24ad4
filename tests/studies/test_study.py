"""`korotkoff study` on constructed tables, against statsmodels, SciPy and sums done by hand."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.formula.api import ols
from statsmodels.stats.anova import AnovaRM, anova_lm
from statsmodels.stats.oneway import anova_oneway
from training_runs import refused

from korotkoff.studies.study import analyse_study

TYPED = """Subject;Arm;Sex;SBP (mmHg);pulse_rate_bpm;quality;method
Anna;relaxed;f;118;60;good;auscultatory
ANNA;Relaxed;;122;62;doubtful;auscultatory
Anna;tensed;f;126;70;good;oscillometric
b;relaxed;f;110;65;good;auscultatory
b;tensed;f;112;66;good;auscultatory
c;relaxed;m;130;71;good;auscultatory
c;tensed;m;140;75;good;auscultatory
d;relaxed;m;134;80;good;auscultatory
d;tensed;m;148,5;82;good;auscultatory
e;relaxed;m;150;55;good;auscultatory
e;tensed;m;;59;rejected;auscultatory
f;relaxed;m;100;60;good;auscultatory
f;tensd;m;101;60;good;auscultatory
g;relaxed;m;100;60;good;auscultatory
g;tensed;f;101;60;good;auscultatory
"""


@pytest.fixture
def typed(tmp_path):
    (tmp_path / "t.csv").write_text(TYPED)
    return tmp_path / "t.csv"


def constructed(sizes, *levels):
    """Groups of these sizes and of unequal spreads, under the conditions c and d."""
    rng, rows = np.random.default_rng(3), []
    for group, size in enumerate(sizes):
        for subject in range(size):
            own, response = rng.normal(size=2) * (1 + group)
            for cell in product(*map(range, levels)):
                value = 100 + 3 * own + (response + 0.3 * group) * sum(cell) + rng.normal()
                about = {"subject": f"{group}-{subject}", "g": group, "sex": group % 2, "site": group // 2}
                rows.append(about | dict(zip("cd", cell, strict=False)) | {"y": value})
    return pd.DataFrame(rows)


def effects(table, within=(), between=()):
    return analyse_study(table, "y", within, between).to_frame().set_index("effect")


def type_iii(table, *factors):
    formula = "y ~ " + "*".join(f"C({name}, Sum)" for name in factors)
    found = anova_lm(ols(formula, table).fit(), typ=3)
    return found.rename(index=lambda name: name.replace("C(", "").replace(", Sum)", ""))


def test_a_mixed_anova_of_unequal_groups_equals_statsmodels():
    table = constructed([4, 9, 6], 3)
    ours, means = effects(table, "c", "g"), table.groupby(["subject", "g"], as_index=False)["y"].mean()
    assert list(ours.index) == ["c", "g", "c:g"]
    assert list(ours.loc["g", ["f", "p"]]) == pytest.approx(
        list(type_iii(means, "g").loc["g", ["F", "PR(>F)"]])
    )
    assert ours.loc["g", "welch_p"] == pytest.approx(anova_oneway(means["y"], means["g"]).pvalue)

    own = table.assign(y=table["y"] - table.groupby("subject")["y"].transform("mean"))
    squares, df_error = type_iii(own, "c", "g")["sum_sq"], (19 - 3) * 2
    residuals = (own["y"] - own.groupby(["c", "g"])["y"].transform("mean")).to_numpy().reshape(19, 3)
    roots = np.linalg.eigvalsh(np.cov(residuals.T))
    epsilon = roots.sum() ** 2 / (2 * (roots**2).sum())
    assert epsilon < 0.9
    for name, df in (("c", 2), ("c:g", 4)):
        f = squares[name] / df / (squares["Residual"] / df_error)
        expected = [f, df, df_error, stats.f.sf(f, df * epsilon, df_error * epsilon)]
        assert list(ours.loc[name, ["f", "df", "df_error", "p"]]) == pytest.approx(expected)


def test_two_conditions_and_two_groupings_equal_statsmodels():
    table = constructed([8], 3, 2)
    theirs = AnovaRM(table, "y", "subject", ["c", "d"]).fit().anova_table[["F Value", "Num DF", "Den DF"]]
    np.testing.assert_allclose(effects(table, ["c", "d"])[["f", "df", "df_error"]], theirs)
    table, names = constructed([4, 7, 5, 9]), ["sex", "site", "sex:site"]
    ours = effects(table, between=["sex", "site"]).loc[names, ["f", "p"]]
    np.testing.assert_allclose(ours, type_iii(table, "sex", "site").loc[names, ["F", "PR(>F)"]])


def test_differences_and_their_intervals_equal_scipys():
    table = constructed([5, 11], 2)
    study = analyse_study(table, "y", "c", "g")
    found = {(each.effect, *each.at.items()): each for each in study.differences}
    few, many = (own.pivot(index="subject", columns="c", values="y") for _, own in table.groupby("g"))
    for key, test in (
        (("c", ("g", "0")), stats.ttest_rel(few[1], few[0])),
        (("g", ("c", "1")), stats.ttest_ind(many[1], few[1], equal_var=False)),
        (("g",), stats.ttest_ind(many.mean(axis=1), few.mean(axis=1), equal_var=False)),
        (("c:g",), stats.ttest_ind(many[1] - many[0], few[1] - few[0], equal_var=False)),
    ):
        ours = found[key]
        assert [ours.low, ours.high, ours.p] == pytest.approx([*test.confidence_interval(), test.pvalue])
    for effect in study.effects:
        assert effect.welch_p == pytest.approx(found[(effect.effect,)].p)


def test_a_typed_table_is_averaged_by_subject_and_says_whom_it_leaves_out(cli, typed):
    line = ("study", typed, "--outcome", "SBP, pulse_rate", "--within", "arm", "--between", "sex")
    result = cli(*line, "--json").json[0]
    keys = ("n", "mean", "sd", "recordings", "doubtful", "cuff_alone")
    assert [[cell[key] for key in keys] for cell in result["cells"][:3]] == [
        pytest.approx([2, 115, 50**0.5, 3, 1, 0]),
        pytest.approx([2, 119, 98**0.5, 2, 0, 1]),
        pytest.approx([2, 132, 8**0.5, 2, 0, 0]),
    ]
    assert [effect["df_error"] for effect in result["effects"]] == [
        2,
        2,
        2,
        3,
        3,
        3,
    ]  # e still has a pulse rate
    assert [(left["subject"], left["reason"]) for left in result["left_out"] if left["outcome"] == "SBP"] == [
        ("e", "no value at arm tensed (rejected)"),
        ("f", "no recording at arm tensed"),
        ("g", "sex is both m and f"),
    ]
    for phrase in ("'Anna' and 'ANNA'", "'tensd'", "1 doubtful (1 relaxed; 1 f)", "1 from the cuff alone"):
        assert phrase in " ".join(result["notes"])
    strict = cli(*line, "--only-good", "--json").json[0]
    assert strict["left_out"][0]["reason"] == "no value at arm tensed (from the cuff alone)"

    printed = " ".join(cli(*line, "--report", typed.with_name("page.html")).stdout.split())
    assert (
        "SBP relaxed f 2 115.0 ± 7.1" in printed
        and "(tensed less relaxed) in m, less that in f 4 8.2" in printed
    )
    drawn = (
        pd.read_csv(typed.with_name("subjects.csv")).query("y_label == 'SBP (mmHg)'").groupby("series")["y"]
    )
    assert drawn.agg(list).to_dict() == {
        **{"subject Anna": [120, 126], "subject b": [110, 112], "f": [115, 119]},
        **{"subject c": [130, 140], "subject d": [134, 148.5], "m": [132, 144.25]},
    }


@pytest.mark.parametrize(
    ("options", "phrase"),
    [
        ("--outcome dbp", "has no column dbp. Choose from subject, arm"),
        ("--outcome arm", "row 2: arm is 'relaxed', which is not a number"),
        ("--outcome sbp --between arm", "Give it with --within"),
        ("--outcome sbp --between pulse_rate", "changes within most"),
        ("--outcome sbp --within arm --between arm", "named twice"),
    ],
)
def test_a_column_that_cannot_serve_says_why(cli, typed, options, phrase):
    refused(cli("study", typed, *options.split()), "t.csv", phrase)


def test_what_cannot_be_tested_is_null_with_a_note():
    table = constructed([3, 3], 2).assign(flat=lambda t: t["c"], blank=np.nan, dbp_phase=lambda t: 4 + t["c"])
    study = analyse_study(table, ["flat", "blank", "dbp_phase"], "c")
    assert [(effect.f, effect.p) for effect in study.effects] == [(None, None)] * 2
    assert [cell.mean for cell in study.cells] == [0, 1, 4, 5]
    assert "blank is not analysed" in " ".join(study.notes) and "do not differ" in study.notes[-1]
    with pytest.raises(ValueError, match="no subject is recorded at two levels of g"):
        analyse_study(table, "y", "g")
    with pytest.raises(ValueError, match="too many to compare"):
        analyse_study(constructed([9]).assign(age=range(9)), "y", between="age")


def test_a_phase_is_averaged_as_an_angle_and_a_named_unit_is_kept(cli, tmp_path):
    (tmp_path / "t.csv").write_text("participant,resp_sound_phase,sbp_kpa\na,0.44,16\na,-0.48,17\n")
    cells = cli("study", tmp_path / "t.csv", "--outcome", "resp_sound_phase,sbp_kpa", "--json").json[0][
        "cells"
    ]
    assert [cell["mean"] for cell in cells] == pytest.approx([0.48, 16.5])
