from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

from korotkoff.errors import KorotkoffError
from korotkoff.studies.agreement import analyse_agreement, subject_sd_limit
from korotkoff.studies.report.agreement import agreement_rows, agreement_sections


def readings(errors, subjects=None):
    errors = np.array(errors, dtype=float)
    return pd.DataFrame(
        {
            "subject": range(len(errors)) if subjects is None else subjects,
            "sbp": 123.3 + errors,
            "dbp": 80 - errors,
            "sbp_reference": 123.3,
            "dbp_reference": 80.0,
        }
    )


def test_the_authors_readings_give_the_checked_values(cli, real_data):
    (result,) = cli("agreement", real_data / "pan2017/readings.csv", "--json").json
    checked = {"sbp": (0.072, 2.753, 1.581, 92.9, 98.8, 100), "dbp": (0.037, 2.968, 2.021, 91.9, 99.0, 100)}
    for name, expected in checked.items():
        found = result[name]
        assert [found["mean"], found["sd"], found["subject_sd"]] == pytest.approx(expected[:3], abs=0.001)
        assert found["within_percent"] == pytest.approx(expected[3:], abs=0.05)
        assert (found["n"], found["bhs_grade"]) == (420, "A")
        assert found["iso_criterion_1"] is found["iso_criterion_2"] is True
    assert result["notes"] == []


@pytest.mark.parametrize(("mean", "passes"), [(4.9, True), (5.1, False)])
def test_reading_low_is_judged_like_reading_high(mean, passes):
    result = analyse_agreement(readings(mean + np.tile([-1, 1], 50)))
    assert (result.sbp.mean, result.dbp.mean) == pytest.approx((mean, -mean))
    for name in ("iso_criterion_1", "iso_criterion_2", "bhs_grade", "subject_sd_limit"):
        assert getattr(result.sbp, name) == pytest.approx(getattr(result.dbp, name))
    assert result.dbp.iso_criterion_1 is passes


@pytest.mark.parametrize(("mean", "limit"), [(0, 6.95), (2, 6.65), (-4, 5.64), (5, 4.79)])
def test_criterion_2_follows_the_standards_table(mean, limit):
    assert subject_sd_limit(mean) == pytest.approx(limit, abs=0.03)


@pytest.mark.parametrize(
    ("counts", "grade"),
    [
        ((12, 5, 2, 1), "A"),
        ((11, 6, 2, 1), "B"),
        ((12, 5, 1, 2), "B"),
        ((8, 5, 4, 3), "C"),
        ((8, 5, 3, 4), "D"),
    ],
)
def test_a_grade_needs_all_three_shares_and_includes_its_bounds(counts, grade):
    result = analyse_agreement(readings(np.repeat([5, -10, 15, 15.1], counts)))
    assert result.sbp.bhs_grade == result.dbp.bhs_grade == grade


@pytest.mark.parametrize(
    ("errors", "subjects", "criteria"),
    [
        ([-3, 5, 13], "abc", (True, False)),  # a mean of 5 and an SD of 8, exactly
        ([-9, 9, -9, 9], "aabb", (False, True)),
        ([6.9, 7, 7.1], "abc", (False, False)),  # the standard has no limit beyond a mean of 5
        ([12, 12, 12], "abc", (False, False)),
        ([1, 2], "aa", (True, None)),
        ([1], "a", (None, None)),
    ],
)
def test_iso_criteria(errors, subjects, criteria):
    result = analyse_agreement(readings(errors, list(subjects)))
    assert (result.sbp.iso_criterion_1, result.sbp.iso_criterion_2) == criteria
    assert result.sbp.mean == pytest.approx(np.mean(errors))
    assert "too small" in result.notes[0]


def test_rejected_measurements_are_counted_and_left_out(cli, tmp_path):
    table = readings([1, np.nan, 3, 8], ["007", "NA", "7", "7"])
    table.loc[3, "dbp"] = np.nan
    table.to_csv(tmp_path / "readings.csv", index=False)
    outcome = cli("agreement", tmp_path / "readings.csv", "--json", "--report", tmp_path / "page.html")
    counted = {
        name: [outcome.json[0][name][key] for key in ("n", "left_out", "subjects", "mean")]
        for name in ("sbp", "dbp")
    }
    assert counted == {"sbp": pytest.approx([3, 1, 2, 4]), "dbp": [2, 2, 2, -2]}
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "left out" in outcome.stderr and "too small" in page and "data:image/png" in page


def test_the_page_never_replaces_the_table(cli, tmp_path):
    file = tmp_path / "readings.csv"
    readings([1, 2]).to_csv(file, index=False)
    assert cli("agreement", file, "--report", file).status == 2
    assert len(pd.read_csv(file)) == 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sbp": [120, 0, 120]}, "sbp is 0 in data row 2"),
        ({"sbp": [16.1, 16, 17]}, "kPa"),
        ({"dbp_reference": [80, 80, 130]}, "data row 3, below dbp_reference"),
        ({"dbp": ["80", "high", "80"]}, "'high' in data row 2"),
        ({"subject": ["a", "", "b"]}, "subject is blank"),
        ({"sbp": np.nan, "dbp": np.nan}, "no row has both"),
    ],
)
def test_what_cannot_be_a_reading_is_refused(change, message):
    with pytest.raises(KorotkoffError, match=message):
        analyse_agreement(readings([0, 1, 2]).assign(**change))


def test_readings_by_different_methods_are_not_pooled_silently():
    rows = {"subject": list("abc"), "sbp": 120, "dbp": 80, "sbp_reference": 122, "dbp_reference": 78}
    mixed = pd.DataFrame({**rows, "method": ["auscultatory", "oscillometric", "auscultatory"]})
    assert analyse_agreement(mixed).notes[-1].endswith("2 auscultatory, 1 oscillometric.")
    assert "pooled" not in " ".join(analyse_agreement(mixed.assign(method="auscultatory")).notes)


def test_every_printed_figure_of_a_table_worked_out_on_paper():
    # SBP: the subjects' means are 1, 6 and -2 about 3, so the mean squares are 30 between and 10/3 within.
    # The usual number of pairs is (6 - 14/6) / 2 = 11/6, and the variance 10/3 + (80/3) / (11/6) = 17.88.
    table = readings([0, 2, 4, 6, 8, -2], list("aabbbc")).assign(dbp=[80, 80, 80, 80, 80, 68])
    result = analyse_agreement(table)
    assert {row["Measure"]: (row["SBP"], row["DBP"]) for row in agreement_rows(result)} == {
        "Pairs": (6, 6),
        "Subjects": (3, 3),
        "Rows left out": (0, 0),
        "Mean ± SD (mmHg)": ("3.00 ± 3.74", "-2.00 ± 4.90"),
        "SD allowing for repeats (mmHg)": ("4.23", "5.72"),
        "Limits of agreement (mmHg)": ("-5.3 to 11.3", "-13.2 to 9.2"),
        "ISO 81060-2 sample size": ("not met", "not met"),
        "ISO 81060-2 criterion 1": ("met", "met"),
        "SD between subjects (mmHg)": ("4.04", "6.93"),
        "Its limit at this mean (mmHg)": ("6.25", "6.65"),
        "ISO 81060-2 criterion 2": ("met", "not met"),
        "Within 5 / 10 / 15 mmHg (%)": ("66.7 / 100.0 / 100.0", "83.3 / 83.3 / 100.0"),
        "BHS grade": ("A", "B"),
    }
    assert result.sbp.plain_limits == pytest.approx(3 + 1.96 * 14**0.5 * np.array([-1, 1]))
    sbp, dbp = agreement_sections(result)[0].blocks[-1].figure.axes
    assert [text.get_text() for text in sbp.texts] == ["3.0", "−5.3", "11.3"]
    assert [line.get_ydata()[0] for line in dbp.lines] == pytest.approx([0, -2, -13.2, 9.2], abs=0.05)
    assert dbp.collections[0].get_offsets()[-1].tolist() == [74, -12]


def test_one_subject_with_most_of_the_pairs_is_named():
    even = analyse_agreement(readings([6] * 255, np.arange(255) // 3))
    assert even.sbp.iso_sample and even.sbp.effective_subjects == 85
    uneven = analyse_agreement(readings([0] * 171 + [6] * 84, ["many"] * 171 + list(range(84))))
    assert uneven.sbp.iso_criterion_1 and not uneven.sbp.iso_sample
    (note,) = uneven.notes
    assert "subject many has 171 of the 255" in note and "5.9 mmHg for SBP and -5.9 mmHg for DBP" in note


def test_doubtful_readings_are_not_pooled_silently():
    table = readings([1, 3, 20, np.nan]).assign(quality=["good", "", " Doubtful", "rejected"])
    assert (
        analyse_agreement(table)
        .notes[-1]
        .endswith(
            "1 doubtful, of 3. Without them the error is 2.0 ± 1.4 mmHg for SBP and -2.0 ± 1.4 mmHg for DBP."
        )
    )


def test_the_pressures_under_the_bland_altman_plot_stand_apart():
    table = readings([-1, 0, 2, -4, 1, 0, -1])
    table[["sbp", "sbp_reference"]] += np.linspace(-14.5, 5.5, 7)[:, None]
    figure = analyse_agreement(table).plot()
    figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in figure.axes[0].get_xticklabels()]
    assert len(boxes) > 2 and all(right.x0 - left.x1 > left.height for left, right in pairwise(boxes))


@pytest.mark.parametrize(("sd", "is_close"), [(6.91, False), (6.92, True), (6.97, True), (6.98, False)])
def test_near_criterion_2s_limit_the_standards_table_decides(sd, is_close):
    """With no mean error the limit is 10 / 1.4395, or 6.947."""
    notes = analyse_agreement(readings([-sd, 0, sd])).notes
    assert sum("own table decides" in note for note in notes) == 2 * is_close


def test_two_spellings_of_a_name_are_one_subject(cli, tmp_path):
    readings([1, 3, 6], ["Anna", "ANNA", "b"]).assign(age=[30, 30, 40]).to_csv(
        tmp_path / "r.csv", index=False
    )
    outcome = cli("agreement", tmp_path / "r.csv", "--json")
    (result,) = outcome.json
    assert (result["sbp"]["subjects"], result["sbp"]["subject_mean"]) == (2, pytest.approx(4))
    assert "'Anna' and 'ANNA'" in outcome.stderr
    assert [trait["mean"] for trait in result["cohort"] if trait["variable"] == "age"] == [35]
