import pandas as pd
import pytest

from korotkoff.io.origin import COLUMNS as ORIGIN_COLUMNS
from korotkoff.pressure.reading import reading_row
from korotkoff.studies.cohort import Trait, describe_cohort
from korotkoff.studies.report.cohort import cohort_rows

MANIFEST = pd.DataFrame(
    {
        "subject": ["a", "a", "a", "b", "c", "d"],
        "age": ["20", "20", "20", "30", "70", "n/a"],
        "sex": ["F", "f", "female", "M", "F", ""],
        "height_m": ["1,60", "", "", "1.8", "1.7", "1.7"],
        "smoker": ["1", "1", "1.0", "0", "0", "0"],
        "sbp": [110, 120, 130, 140, 100, None],
        "posture": ["sitting", "lying", "lying", "lying", "lying", "lying"],
        "patient_id": ["11", "11", "11", "12", "13", "14"],
        "remark": ["p", "p", "p", "q", "r", "s"],
        "true_sbp": "120",
        "data": "real",
    }
)


def test_each_subject_counts_once_and_only_their_own_traits_are_listed():
    traits = describe_cohort(MANIFEST)
    assert traits[0] == Trait("age", None, 3, 1, None, 40, pytest.approx(700**0.5), 20, 70)
    assert [tuple(row.values()) for row in cohort_rows(traits)] == [
        ("age", "3", "40.0 ± 26.5", "20.0 to 70.0", 1),
        ("sex: female", "2 (67 %)", "", "", 1),
        ("sex: male", "1 (33 %)", "", "", 1),
        ("height_m", "4", "1.70 ± 0.08", "1.60 to 1.80", 0),
        ("smoker: 0", "3 (75 %)", "", "", 0),
        ("smoker: 1", "1 (25 %)", "", "", 0),
        ("sbp", "3", "120.0 ± 20.0", "100.0 to 140.0", 1),
    ]


def test_a_manifest_describes_only_the_subjects_in_the_table(cli, tmp_path):
    MANIFEST.to_csv(tmp_path / "manifest.csv", index=False)
    pressures = {"sbp": 120, "dbp": 80, "sbp_reference": 122, "dbp_reference": 78}
    arguments = "agreement", tmp_path / "readings.csv", "--manifest", tmp_path / "manifest.csv", "--json"
    pd.DataFrame({"subject": ["a", "b", "z"], **pressures}).to_csv(arguments[1], index=False)
    age = cli(*arguments).json[0]["cohort"][0]
    assert (age["variable"], age["n"], age["missing"], age["mean"]) == ("age", 2, 1, 25)
    pd.DataFrame({"subject": ["y", "z"], **pressures}).to_csv(arguments[1], index=False)
    assert "manifest.csv: lists none of the table's subjects" in cli(*arguments).json[0]["error"]


def test_no_column_of_our_own_describes_a_person():
    ours = [*reading_row(None), *ORIGIN_COLUMNS, "sbp_unchecked", "beats_right", "observers", "assisted"]
    table = pd.DataFrame({"subject": list("abc"), "age": [30, 40, 50]} | dict.fromkeys(ours, (1.5, 2.5, 3.5)))
    traits = describe_cohort(table.drop(columns=["sbp", "dbp"]))
    assert [trait.variable for trait in traits] == ["age", "sbp_reference", "dbp_reference"]
