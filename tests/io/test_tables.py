"""Manifests, beat tables and reading tables."""

import csv
from contextlib import suppress
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from omegaconf import OmegaConf
from recording_files import CSV, CUFF, SOUND, WRITERS, lines, saved
from table_forms import damaged, forms

from korotkoff.errors import KorotkoffError
from korotkoff.io.options import ReadOptions
from korotkoff.io.output import write_table
from korotkoff.io.read import read_recording
from korotkoff.io.tables.load import read_table
from korotkoff.io.tables.manifest import read_manifest

ROWS = [["a.csv", "007", 1, 120.5, 80.0], ["é b.csv", "7", 2, 117.911, 71.25], ["c.csv", "NA", 1, 99.0, 60.5]]
NAMES, UNITS = ["file", "subject", "repeat", "sbp", "dbp"], ["", "", "", "mmHg", "mmHg"]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    (folder / "Data").mkdir()
    for name in ("a.csv", "é b.csv", "c.csv", "Data/Зоя.csv"):
        saved(folder / name, CSV)
    return folder / "manifest.csv"


def cells_of(rows):
    return [[row.name, row.subject, int(row.repeat), row.sbp, row.dbp] for row in rows]


@settings(max_examples=60)
@given(forms)
def test_every_form_reads_the_same(path, form):
    saved(path, form.write(NAMES, UNITS, ROWS))
    assert cells_of(read_manifest(path)) == ROWS
    assert read_table(path, required=["subject"], numeric=NAMES[2:]).to_numpy().tolist() == ROWS


@settings(max_examples=60)
@given(damaged(forms.map(lambda form: form.write(NAMES, UNITS, ROWS))))
def test_damage_gives_a_result_or_our_error(path, content):
    with suppress(KorotkoffError):
        assert read_manifest(saved(path, content))
    with suppress(KorotkoffError):
        assert len(read_table(path))


@given(
    st.lists(st.text("=+-@'\",;\t\n#<é07 aN", min_size=1).map(str.strip).filter(bool), min_size=1, max_size=5)
)
def test_names_stay_text_and_come_back_unchanged(path, names):
    write_table(pd.DataFrame({"subject": names, "error": -1.5}), path)
    with path.open(newline="", encoding="utf-8") as file:
        for row in list(csv.reader(file))[1:]:
            assert row[0][0] not in "=+-@" or row[0][1:].isdigit()
            assert row[1] == "-1.5"
    assert read_table(path, required=["subject"])["subject"].tolist() == names


def test_workbook(path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("Study")
    for row in [["Visit 1"], [], ["File", "Subject ", "Repeat", "SBP (mmHg)", "DBP"], *ROWS]:
        sheet.append(row)
    sheet["B4"], sheet["B4"].number_format = 7, "000"
    book.save(path.with_suffix(".XLSX"))
    assert cells_of(read_manifest(path.with_suffix(".XLSX"))) == ROWS


@pytest.mark.parametrize("text", ["sbp;dbp\n117.911;71.638\n", "sbp\tdbp\n117,911\t71,638\n"])
def test_three_decimals_are_not_thousands(path, text):
    assert read_table(saved(path, text), numeric=["sbp", "dbp"]).iloc[0].tolist() == [117.911, 71.638]


@pytest.mark.parametrize("text", ["sbp;rate\n120,5;2.000\n", 'sbp,rate\n120,"2,000"\n'])
def test_what_could_be_thousands_or_decimals_is_refused(path, text):
    with pytest.raises(KorotkoffError, match=r"row 2: rate is 2.000, which is ambiguous"):
        read_table(saved(path, text), numeric=["sbp", "rate"])


def test_units_in_headings_are_converted(path):
    table = read_table(
        saved(path, "Time (ms);Cuff [kPa];SBP Reference\n1500;10;1.234,5\n"),
        numeric=["time_s", "cuff_mmhg", "sbp_reference"],
    )
    assert table.iloc[0].tolist() == pytest.approx([1.5, 75.00616, 1234.5])


@pytest.mark.parametrize("name", ["Data\\Зоя.csv", "data/зоя.CSV", "C:\\Users\\lab\\Data\\Зоя.csv"])
@pytest.mark.parametrize("encoding", ["utf-8", "cp1251", "cp866"])
def test_paths_from_windows(path, name, encoding):
    [row] = read_manifest(saved(path, f"file,subject\n{name},Ян\n".encode(encoding)))
    assert (row.file.samefile(path.parent / "Data/Зоя.csv"), row.subject, row.sbp) == (True, "Ян", None)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("gone.csv,b,120,80", "row 4: gone.csv does not exist"),
        ("c.csv,b,80,80", "row 4: SBP 80 is not above DBP 80"),
        ("c.csv,b,,80", "row 4: sbp is empty"),
        ("c.csv,,120,80", "row 4: subject is empty"),
        ("c.csv,b,120/80,80", "row 4: sbp is '120/80', which is not a number"),
        ("c.csv,b,120,5,80", "row 4: has 5 cells under 4 column names"),
        ("c.csv,b", "row 4: ends before its sbp"),
        ('c.csv,"b,120,80\na.csv,c,120,80', "row 4 cannot be read"),
    ],
)
def test_a_bad_row_is_named(path, row, message):
    with pytest.raises(KorotkoffError, match=message):
        read_manifest(
            saved(path, f"file,subject,sbp,dbp\na.csv,a,120,80\n\n{row}\n"), required=("subject", "sbp")
        )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\n \n", "is empty"),
        ("file,subject\n", "no rows"),
        ("file,who\na.csv,b\n", "no column subject; its columns are file, who"),
        ("file,subject,Subject\na.csv,b,c\n", "2 columns named subject"),
        ("file,subject,options\na.csv,b,--colour red\n", "row 2: options"),
    ],
)
def test_a_bad_table_is_named(path, text, message):
    with pytest.raises(KorotkoffError, match=f"manifest.csv.*{message}"):
        read_manifest(saved(path, text))


def test_a_missing_file_can_wait_for_its_row(path):
    [row] = read_manifest(saved(path, "file\ngone.csv\n"), required=(), check_files=False)
    with pytest.raises(KorotkoffError, match=r"gone\.csv: does not exist"):
        row.read()


def test_leaks_across_folds_are_warned_of(path, caplog):
    read_manifest(saved(path, "file,subject\na.csv,007\nc.csv,7\n"))
    assert not caplog.text
    read_manifest(saved(path, "file,subject\na.csv,P 1\nc.csv,p1\nData/../a.csv,x\n"))
    assert "'P 1' and 'p1' differ only in case or spaces" in caplog.text
    assert "a.csv is listed more than once, in rows 2 and 4" in caplog.text


def test_a_rows_options_take_precedence_and_the_rest_are_conditions(path):
    text = "file,subject,Cuff,Cuff-Scale,options,Posture\na.csv,a,2.0,3,--rate 10,sitting\nc.csv,b,,,,lying\n"
    first, second = read_manifest(saved(path, text), ReadOptions(cuff="x", sound="y"))
    assert first.options == ReadOptions(cuff="2", sound="y", cuff_scale=3, rate=10)
    assert (second.options, second.extra) == (ReadOptions(cuff="x", sound="y"), {"posture": "lying"})


def test_a_measured_value_is_a_condition_not_an_option(path):
    [row] = read_manifest(saved(path, "file,subject,cuff_mmhg,Pulse (bpm),Note,Note\na.csv,a,40,72,x,y\n"))
    assert row.options == ReadOptions()
    assert row.extra == {"cuff_mmhg": "40", "pulse_bpm": "72", "note": "x", "note_6": "y"}


def test_cuff_and_sound_from_two_files(tmp_path):
    WRITERS["wav"](tmp_path)
    saved(tmp_path / "cuff.txt", lines("", CUFF))
    text = "file,subject,cuff,rate,sound_file,sound_offset_s\ncuff.txt,a,1,100,a.wav,{}\n"
    [row] = read_manifest(saved(tmp_path / "m.csv", text.format(1.25)))
    recording = row.read()
    assert [file.name for file in row.files] == ["cuff.txt", "a.wav"]
    assert (recording.cuff.rate_hz, recording.sound.rate_hz, recording.sound.start_s) == (100, 500, 1.25)
    with pytest.raises(KorotkoffError, match="Check sound_offset_s"):
        read_manifest(saved(tmp_path / "m.csv", text.format(1250)))[0].read()


def test_newcastle_preset_reads_the_layout_in_the_authors_scripts(tmp_path):
    preset = OmegaConf.load(Path(__file__).parents[2] / "conf/data/newcastle.yaml")
    path = saved(tmp_path / "a.csv", lines(",", CUFF / 100 + 1, *[SOUND * 0.1] * 4, SOUND))
    recording = read_recording(path, ReadOptions(**preset.read))
    assert recording.cuff.rate_hz == 2000
    np.testing.assert_allclose([recording.cuff.samples, recording.sound.samples], [CUFF, SOUND])


def test_the_index_of_real_cuff_traces_is_a_manifest(real_data):
    rows = read_manifest(real_data / "cuff/index.csv", required=())
    peaks_mmhg = [np.nanquantile(row.read().cuff.samples, 0.99) for row in rows]
    assert len(rows) == 25
    assert 100 < min(peaks_mmhg) < max(peaks_mmhg) < 300
