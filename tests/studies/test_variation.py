import numpy as np
import pandas as pd
import pytest
from statsmodels.stats.oneway import anova_oneway
from statsmodels.stats.weightstats import DescrStatsW

from korotkoff.errors import KorotkoffError
from korotkoff.io.output import to_plain
from korotkoff.studies.report.variation import position_rows, variation_sections
from korotkoff.studies.variation import Stability, analyse_variation

# Recomputed from the authors' decisions by a separate implementation: n, percent, interval, SD.
CHECKED = {
    ("sbp", -1): (400, 12.82, 4.83, 18.72),
    ("sbp", 0): (405, 82.99, 5.94, 22.17),
    ("sbp", 1): (405, 93.17, 3.61, 10.19),
    ("sbp", 5): (405, 97.71, 1.96, 3.49),
    ("dbp", -6): (405, 98.05, 2.02, 1.70),
    ("dbp", -1): (405, 86.30, 2.94, 16.65),
    ("dbp", 0): (405, 70.16, 4.94, 29.29),
    ("dbp", 1): (405, 30.60, 7.26, 29.81),
}
FIRST, LAST = 4, 19


def beat_table(subjects=6, repeats=3, folds=3, flipped=0.0):
    """24 beats a recording, of which 4 to 19 are Korotkoff."""
    index = pd.MultiIndex.from_product([range(subjects), range(1, repeats + 1), range(24)])
    table = index.to_frame(index=False, name=["subject", "repeat", "beat"])
    label = table["beat"].between(FIRST, LAST)
    return table.assign(
        recording=table["subject"] * repeats + table["repeat"],
        fold=table["subject"] % folds,
        time_s=0.9 * table["beat"],
        label=label.astype(int),
        predicted=(label ^ (np.random.default_rng(1).random(len(table)) < flipped)).astype(int),
    )


def test_the_authors_decisions_give_the_checked_table(cli, real_data):
    (result,) = cli("variation", real_data / "pan2017/beats.csv", "--json").json
    assert (result["recordings"], result["subjects"], result["beats"]) == (405, 136, 19637)
    assert result["accuracy"] == pytest.approx(0.9536, abs=1e-4)
    for (end, offset), expected in CHECKED.items():
        (row,) = [row for row in result[end] if row["offset"] == offset]
        found = [row[key] for key in ("n", "percent", "ci95", "within_subject_sd")]
        assert found == pytest.approx(expected, abs=0.01)


def test_the_papers_within_subject_sd_follows_from_its_inconsistent_subjects():
    table = beat_table(subjects=140, folds=10)
    first_repeat = table["repeat"] == 1
    table.loc[first_repeat & (table["beat"] == FIRST) & (table["subject"] < 52), "predicted"] = 0
    table.loc[first_repeat & (table["beat"] == LAST) & (table["subject"] < 70), "predicted"] = 0
    result = analyse_variation(table)
    assert result.at("sbp").within_subject_sd == pytest.approx(21.4, abs=0.05)
    assert result.at("dbp").within_subject_sd == pytest.approx(28.9, abs=0.05)
    assert result.within_subject_sd_dbp_vs_sbp.difference == pytest.approx(7.5, abs=0.1)
    # Half of the subjects have an SD of 100 / √3 at DBP, and the rest none.
    assert result.at("dbp").within_subject_ci95 == pytest.approx(2 * 50 / np.sqrt(3) / np.sqrt(139))
    assert result.sbp_stable == Stability(1, 100, 1)
    assert result.dbp_stable == Stability(-1, 100, 1)


def test_p_values_match_statsmodels():
    table = beat_table(subjects=20, folds=5, flipped=0.3)
    result = analyse_variation(table)
    by_fold = 100 * table.pivot_table("predicted", "fold", "beat")
    (step,) = [step for step in result.adjacent_tests if (step.boundary, step.offset) == ("sbp", 0)]
    for found, beat in ((step, FIRST + 1), (result.percent_dbp_vs_sbp, LAST)):
        expected = DescrStatsW(by_fold[beat] - by_fold[FIRST])
        assert (found.difference, found.p) == pytest.approx((expected.mean, expected.ttest_mean()[1]))
    subjects = table[table["beat"] == LAST].groupby("subject")[["predicted", "fold"]].mean()
    anova = anova_oneway(subjects["predicted"], subjects["fold"], use_var="equal")
    assert result.at("dbp").p_between_folds == pytest.approx(anova.pvalue)


def test_scores_of_a_table_worked_out_on_paper():
    table = pd.DataFrame(
        {
            "subject": "a",
            "beat": range(5),
            "label": [0, 1, 1, 0, 0],
            "predicted": [0, 1, 0, 0, 0],
            "probability": [0.1, 0.9, 0.3, 0.4, 0.3],
        }
    )
    (fold,) = analyse_variation(table).folds
    assert (fold.accuracy, fold.sensitivity, fold.specificity, fold.auroc) == (0.8, 0.5, 1, 4.5 / 6)


@pytest.mark.parametrize(
    "reshape",
    [
        lambda table: table.sample(frac=1, random_state=0),
        lambda table: table.drop(columns=["beat", "recording"]).iloc[::-1],
        lambda table: table.assign(recording=table["repeat"], repeat=None, probability=np.nan),
        lambda table: table.astype({"label": bool, "predicted": float, "fold": float}).astype(str),
    ],
)
def test_the_form_of_the_table_does_not_matter(reshape):
    table = beat_table(flipped=0.2)
    assert analyse_variation(reshape(table)) == analyse_variation(table)


def test_one_fold_and_one_repeat_give_null_with_a_reason():
    result = to_plain(analyse_variation(beat_table(repeats=1).drop(columns="fold")))
    (at_sbp,) = [row for row in result["sbp"] if row["offset"] == 0]
    assert {key: value for key, value in at_sbp.items() if value is not None} == {
        "offset": 0,
        "n": 6,
        "percent": 100,
    }
    assert all(step["p"] is None for step in result["adjacent_tests"])
    for reason in ("two or more folds", "two or more repeats", "probability column"):
        assert reason in " ".join(result["notes"])


@pytest.mark.parametrize("silent", [2, 6])
def test_recordings_without_a_labelled_beat_count_only_in_the_scores(silent):
    table = beat_table(repeats=1)
    table.loc[table["subject"] < silent, "label"] = 0
    result = analyse_variation(table)
    assert (result.recordings, result.at("sbp").n) == (6, 6 - silent)
    assert result.accuracy == pytest.approx(1 - silent * 16 / len(table))
    assert f"{silent} of 6" in result.notes[0]


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("label", 2, "label is 2 in data row 8"),
        ("predicted", None, "predicted is blank in data row 8"),
        ("beat", 6, "already has"),
        ("beat", "seven", "'seven' in data row 8, which is not a number"),
        ("fold", 2, "same recording"),
        ("subject", " ", "subject is blank"),
        ("probability", 80, "outside 0 to 1"),
    ],
)
def test_a_bad_cell_is_named(column, value, message):
    table = beat_table().assign(probability=0.5).astype(object)
    table.loc[7, column] = value
    with pytest.raises(KorotkoffError, match=message):
        analyse_variation(table)


def test_the_page_shows_the_paper_and_keeps_names_as_text(cli, tmp_path):
    table = beat_table(flipped=0.1).assign(data="simulated")
    table.assign(fold="<b>" + table["fold"].astype(str)).to_csv(tmp_path / "beats.csv", index=False)
    outcome = cli("variation", tmp_path / "beats.csv", "--report", tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "18 recordings" in outcome.stdout
    assert page.count("data:image/png") == 2
    assert "80.7" in page and "simulated data" in page and "&lt;b&gt;2" in page


def test_a_missing_column_ends_with_one_message(cli, tmp_path):
    beat_table().drop(columns=["beat", "time_s"]).to_csv(tmp_path / "beats.csv", index=False)
    outcome = cli("variation", tmp_path / "beats.csv", "--json")
    assert outcome.status == 2
    assert "beats.csv" in outcome.json[0]["error"] and "beat or time_s" in outcome.json[0]["error"]


def test_the_printed_figures_of_the_authors_decisions(real_data):
    table = pd.read_csv(real_data / "pan2017/beats.csv")
    blocks = variation_sections(analyse_variation(table), "Ours")[0].blocks
    assert "95.36 % of decisions match the label. 83.0 % of SBP beats and 70.2 % of DBP" in blocks[0]
    ours = {row["Measure"]: row["Ours"] for row in blocks[-2].rows}
    last = table["beat"].where(table["label"] == 1).groupby(table["recording"]).transform("max")
    by_fold = 100 * table.assign(offset=table["beat"] - last).pivot_table("predicted", "fold", "offset")
    step = DescrStatsW(by_fold[-2] - by_fold[-3])
    expected = {
        "Called Korotkoff at SBP +1 (%)": "93.2 ± 3.6",
        "Called Korotkoff at DBP -1 (%)": "86.3 ± 2.9",
        "From SBP to the next beat (points)": "10.2 (p < 0.001)",
        "From the beat before to DBP (points)": "-16.1 (p < 0.001)",
        "Near diastole, from DBP -3 to -2 (points)": f"{step.mean:.1f} (p {step.ttest_mean()[1]:.3f})",
        "Called Korotkoff, DBP less SBP (points)": "-12.8",
        "Within-subject SD at SBP (%)": "22.2",
        "Within-subject SD at DBP (%)": "29.3",
        "Within-subject SD, DBP less SBP (points)": "7.1",
    }
    assert {name: ours[name][: len(text)] for name, text in expected.items()} == expected


@pytest.mark.parametrize("paper", [True, False])
def test_fig_4_shows_whole_error_bars_and_the_paper_only_if_asked(paper):
    table = beat_table(subjects=2, repeats=1, folds=2)
    table.loc[FIRST, "predicted"] = 0  # the folds give 0 and 100 %, so 50 ± 100
    result = analyse_variation(table)
    figure = next(b.figure for b in variation_sections(result, paper=paper)[0].blocks if hasattr(b, "figure"))
    low, high = figure.axes[0].get_ylim()
    assert low < -50 and high > 150
    assert [len(axis.collections) for axis in figure.axes] == [1 + paper] * 2
    assert len(figure.legends[0].texts) == 1 + paper
    (row,) = position_rows(result, "sbp", 0)
    assert list(row.values()) == ["0", 2, "50.0 ± 100.0", "–", "0.500", "–"]


def test_two_spellings_of_a_name_are_one_subject():
    table = beat_table(flipped=0.2)
    table["subject"] = "anna " + table["subject"].astype(str)
    is_shouted = table["repeat"] == table["repeat"].max()
    result = analyse_variation(
        table.assign(subject=table["subject"].mask(is_shouted, table["subject"].str.upper()))
    )
    assert result.subjects == 6 and result.sbp == analyse_variation(table).sbp
    assert "counted as one person" in result.notes[0]
