"""Folders, deflations and second files on the command line, and output that nothing can break."""

import json
import os
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from visits import CUFF_HZ, visit

from korotkoff.cli import app
from korotkoff.cli.inputs import as_inputs
from korotkoff.cli.readings import Measured, print_summary
from korotkoff.io.options import ReadOptions
from korotkoff.io.tables.manifest import ManifestRow
from korotkoff.pressure.reading import Reading

RATE = ("--rate", CUFF_HZ)
TWO = visit(120, 80) + visit(150, 95, seed=1)


@pytest.fixture(scope="module")
def raw(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs") / "raw"
    folder.mkdir()
    TWO.save_cuff(folder / "a.csv")
    visit(105, 65).save_cuff(folder / "b.csv")
    (folder / "c.csv").write_text("")
    return folder


def test_a_folders_deflations_each_get_a_line_and_the_table_is_a_manifest(cli, raw, tmp_path, monkeypatch):
    monkeypatch.chdir(raw.parent)
    table = tmp_path / "results" / "readings.csv"
    outputs = "--table", table, "--report", tmp_path / "all.html"
    first = cli("measure", "raw", *RATE, "--deflation", "all", "--json", *outputs)
    *lines, bad = first.json
    assert [(line["file"][-5:], line["deflation"]) for line in lines] == [
        ("a.csv", 1),
        ("a.csv", 2),
        ("b.csv", 1),
    ]
    np.testing.assert_allclose([line["sbp_mmhg"] for line in lines], [120, 150, 105], atol=4)
    assert first.status == 2 and "c.csv: is empty" in bad["error"]
    index = (tmp_path / "all.html").read_text(encoding="utf-8")
    for link, line in zip(re.findall('<a href="(.*?)"', index), lines, strict=True):
        assert f"{line['sbp_mmhg']:.0f} mmHg (90 %" in (tmp_path / link).read_text(encoding="utf-8")
    assert "c.csv: is empty" in index
    monkeypatch.chdir(tmp_path)
    *again, _ = cli("measure", "--manifest", table, "--json").json
    assert [line | {"file": ""} for line in again] == [line | {"file": ""} for line in lines]


def test_an_empty_folder_or_a_missing_deflation_does_not_stop_the_rest(cli, raw, tmp_path):
    empty, missing, read = cli(
        "beats", tmp_path, raw / "b.csv", raw / "a.csv", *RATE, "--deflation", 2, "--json"
    ).json
    assert "holds no recordings" in empty["error"]
    assert missing["deflation"] == 2 and "no deflation 2" in missing["error"]
    assert read["deflation"] == 2 and read["fall"]["start_s"] == pytest.approx(TWO.falls_s[1][0], abs=0.5)
    [unchosen] = cli("beats", raw / "a.csv", *RATE, "--json").json
    assert unchosen["deflation"]["start_mmhg"] == pytest.approx(180, abs=3)


def test_respiration_follows_each_deflation(cli, raw):
    arguments = "respiration", raw / "a.csv", *RATE, "--json", "--sbp", 150, "--dbp", 90, "--deflation"
    [line] = cli(*arguments, 2).json
    assert line["deflation"] == 2
    assert line["windows"][0]["start_s"] == pytest.approx(TWO.falls_s[1][0] + 10, abs=0.5)
    assert "cannot serve several" in cli(*arguments, "all").stderr


def test_a_sound_file_is_placed_and_heard(cli, raw, tmp_path):
    phone = visit(105, 65).save_sound(tmp_path / "phone.wav", -2.5)
    arguments = raw / "b.csv", *RATE, "--sound-file", phone, "--sound-offset", "auto"
    [line] = cli(
        "measure", *arguments, "--checkpoint", "energy", "--json", "--table", tmp_path / "t.csv"
    ).json
    assert (line["method"], line["sound_offset_s"]) == ("auscultatory", pytest.approx(-2.5, abs=0.03))
    assert (line["sbp_mmhg"], line["dbp_mmhg"]) == pytest.approx((105, 65), abs=3)
    [row] = pd.read_csv(tmp_path / "t.csv").itertuples()
    assert (row.sound_file, row.sound_offset_s) == ("phone.wav", "auto")
    assert "to the millisecond" in cli("qkd", *arguments).stderr
    assert "go with one FILE" in cli("measure", raw, "--sound-file", phone).stderr
    assert "would be overwritten" in cli("measure", *arguments, "--table", phone).stderr


def test_the_reports_extension_decides_what_is_written(cli, raw, tmp_path):
    [line] = cli("measure", raw / "b.csv", *RATE, "--json", "--report", tmp_path / "fig.pdf").json
    assert (tmp_path / "fig.pdf").read_bytes().startswith(b"%PDF")
    numbers = pd.read_csv(tmp_path / "fig.csv").query("panel == 'A'").groupby("series")
    marked_s = numbers.get_group(f"SBP {line['sbp_mmhg']:.0f}")["x"].item()
    cuff = numbers.get_group("Cuff (mmHg)")
    assert np.interp(marked_s, cuff["x"], cuff["y"]) == pytest.approx(line["sbp_mmhg"], abs=2)
    assert "not written" in cli("measure", raw / "b.csv", *RATE, "--report", tmp_path / "fig.jpg").stderr
    assert sorted(path.name for path in tmp_path.glob("[!.]*")) == ["fig.csv", "fig.pdf"]


def test_a_subjects_mean_leaves_out_what_is_not_comparable(capsys, tmp_path):
    readings = [
        ("a", Reading("auscultatory", "good", sbp_mmhg=120, dbp_mmhg=80)),
        ("a", Reading("auscultatory", "doubtful", sbp_mmhg=125, dbp_mmhg=71)),
        ("a", Reading("oscillometric", "doubtful", sbp_mmhg=160, dbp_mmhg=100)),
        ("a", Reading("auscultatory", "rejected")),
        ("b", Reading("oscillometric", "good", sbp_mmhg=110, dbp_mmhg=70)),
        ("c", None),
    ]
    rows = [ManifestRow(tmp_path, "f", name, "1", None, None, {}, ReadOptions(), "") for name, _ in readings]
    print_summary([Measured(item, pair[1]) for item, pair in zip(as_inputs(rows), readings, strict=True)])
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines() if line.strip()]
    assert lines[-3:] == [
        "a 122.5 75.5 auscultatory 2 of 4 (1 doubtful)",
        "b 110.0 70.0 oscillometric 1 of 1",
        "c 0 of 1",
    ]


def test_short_help_gives_every_description_whole(cli):
    listing = "".join(cli("-h").stdout.split())
    for command in app.registered_commands:
        assert "".join(command.callback.__doc__.split("\n\n")[0].split()) in listing
    assert "--deflation N|all" in cli("measure", "-h").stdout


PRINTER = """
import sys
from korotkoff.cli.common import print_json
from korotkoff.progress import prepare_streams
prepare_streams()
print("Łódź 1–2 ±3 ü")
print_json("Łukasz.csv", {})
sys.stdin.readline()
try:
    print("to no one")
except OSError:
    print("a full disk", file=sys.stderr)
"""


def test_a_legacy_code_page_and_a_closed_pipe_crash_nothing():
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    environment = os.environ | {"PYTHONIOENCODING": "cp932"}
    with subprocess.Popen([sys.executable, "-c", PRINTER], env=environment, **pipes) as process:
        assert process.stdout.readline().decode("cp932").strip() == r"\u0141\xf3d\u017a 1-2 ±3 \xfc"
        assert json.loads(process.stdout.readline()) == {"file": "Łukasz.csv"}
        process.stdout.close()
        process.stdin.close()
        assert (process.stderr.read(), process.wait()) == (b"", 141)
