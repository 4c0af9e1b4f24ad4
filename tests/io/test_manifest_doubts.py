"""A table of readings, taken as a manifest, keeps what was said against each reading."""

import numpy as np
import pytest

from korotkoff.cli.inputs import list_inputs
from korotkoff.io.options import ReadOptions
from korotkoff.io.tables.manifest import read_manifest
from korotkoff.io.write import write_recording
from korotkoff.recording import Recording

HEADER = "file,subject,sbp,dbp,sbp_reference,method,quality,warnings,findings\n"


@pytest.fixture
def table(tmp_path):
    time_s = np.arange(4000) / 100
    mmhg = 170 - 3 * time_s
    mmhg += 1.5 * np.exp(-(((mmhg - 95) / 35) ** 2)) * np.sin(np.pi * 1.2 * time_s) ** 4
    write_recording(Recording.from_arrays(rate_hz=100, cuff=mmhg), tmp_path / "a.csv")

    def write(row, header=HEADER):
        (tmp_path / "table.csv").write_text(header + row)
        return tmp_path / "table.csv"

    return write


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ("120,80,,auscultatory,good,,", []),
        ("120,80,,auscultatory,doubtful,It slipped.,slip", [("doubtful", "doubtful: It slipped.")]),
        (",,,auscultatory,rejected,It slipped.,slip", [("rejected", "rejected: It slipped.")]),
        ("120,80,,auscultatory,rejected,It slipped.,slip", [("doubtful", "rejected: It slipped.")]),
        ("120,80,,oscillometric,good,,", [("good", "an estimate from the cuff alone.")]),
        (",,,,error,,", []),
    ],
)
def test_the_recording_gets_the_doubts_of_its_row(table, cells, expected):
    (item,) = list_inputs(None, table(f"a.csv,p1,{cells}\n"), ReadOptions())
    for recording in (item.row.read(), item.read()[0]):
        found = [(f.quality, f.text.removeprefix("The table's reading is ")) for f in recording.findings]
        assert found == expected


def test_a_column_that_rates_the_signal_is_no_doubt(table):
    assert read_manifest(table("a.csv,p1,doubtful\n", "file,subject,quality\n"))[0].doubts == ()


def test_a_new_reading_does_not_inherit_them(table, cli, caplog):
    path = table("a.csv,p1,120,80,,auscultatory,doubtful,It slipped.,slip\n")
    assert read_manifest(path, required=("sbp", "dbp"))[0].doubts == ()
    outcome = cli("measure", "--manifest", path, "--json")
    assert "table-reading" not in [finding["code"] for finding in outcome.json[0]["findings"]]
    assert "It slipped." in outcome.stderr + caplog.text
