"""No command loses a user's work, or shows old results as new."""

import hashlib
import shutil
from pathlib import Path

import openpyxl
import pandas as pd
import pytest
from constructed import deflation
from training_runs import refused

from korotkoff.io.write import write_recording

QUICK = "--checkpoint", "energy"
FORMATS = Path(__file__).parents[1] / "formats"


def contents(folder):
    return {str(p.relative_to(folder)): p.is_file() and p.read_bytes() for p in sorted(folder.rglob("*"))}


def names(folder):
    return sorted(path.name for path in folder.glob("[!.]*"))


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    path = tmp_path_factory.mktemp("recording") / "a.csv"
    write_recording(deflation(), path)
    return path


@pytest.fixture
def here(tmp_path, monkeypatch, recording):
    """A folder with `raw/a.csv` and `raw/b.csv`, as the working folder."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "raw").mkdir()
    for name in "ab":
        shutil.copy(recording, tmp_path / f"raw/{name}.csv")
    return tmp_path


def test_a_table_and_a_figure_of_one_stem_are_both_written(cli, here):
    for _ in range(2):
        assert cli("measure", "raw/a.csv", *QUICK, "--table", "fig.csv", "--report", "fig.svg").status == 0
    assert names(here) == ["fig.csv", "fig.svg", "fig_figure.csv", "raw"]
    assert "sbp" in pd.read_csv("fig.csv") and "series" in pd.read_csv("fig_figure.csv")
    refused(cli("measure", "raw/a.csv", "--table", "x.html", "--report", "x.html"), "two outputs")


def test_readings_outlast_a_run_that_reads_nothing_or_is_stopped(cli, here, monkeypatch):
    command = "measure", "raw/a.csv", "raw/b.csv", *QUICK, "--table", "out/t.csv", "--report", "out/"
    assert cli(*command).status == 0
    before = contents(here / "out")
    (here / "raw").rename("moved")
    outcome = cli(*command)
    assert outcome.status == 2 and "earlier results stay" in outcome.stderr
    (here / "moved").rename("raw")

    def stop(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("korotkoff.pressure.report.page.index_page", stop)
    assert cli(*command, "--end", 40).status != 0
    assert contents(here / "out") == before


def test_a_changed_folder_leaves_no_old_page_or_index(cli, here):
    cli("measure", "raw", *QUICK, "--report", "pages/")
    assert names(here / "pages") == ["1-a.html", "2-b.html", "index.html"]
    (here / "pages/mine.html").write_text("mine")
    (here / "raw/a.csv").unlink()
    cli("measure", "raw", *QUICK, "--report", "pages")
    assert names(here / "pages") == ["1-b.html", "mine.html"]


def test_a_loop_over_files_keeps_every_page(cli, here):
    for name in "aba":
        assert cli("measure", f"raw/{name}.csv", *QUICK, "--report", "pages/").status == 0
    assert names(here / "pages") == ["1-a.html", "1-b.html"]


def test_a_reading_says_what_made_it_and_its_pages_show_no_full_path(cli, here):
    (here / "my visit").mkdir()
    files = [
        here / "raw/a.csv",
        (here / "raw/b.csv").rename(here / "my visit/a.csv"),
        here / "my visit/lost.csv",
    ]
    digest = hashlib.sha256(files[0].read_bytes()).hexdigest()
    line, *_ = cli("measure", *files, "--table", "r.xlsx", "--report", here / "out.html", "--json").json
    detector = line["made_by"]["detector"]
    assert detector["name"] == "sequence" and line["made_by"]["inputs"] == [
        {"file": "a.csv", "sha256": digest}
    ]
    header, first, *_ = openpyxl.load_workbook("r.xlsx").active.values
    row = dict(zip(header, first, strict=True))
    assert (row["sbp"], row["input_sha256"]) == (line["sbp_mmhg"], digest)
    assert (row["detector"], row["detector_identity"]) == ("sequence", detector["identity"])
    pages = [(here / name).read_text("utf-8") for name in ("out-1-a.html", "out-2-a.html", "out.html")]
    assert "<title>raw/a.csv<" in pages[0] and "<title>my visit/a.csv<" in pages[1]
    for page in pages:
        assert digest in page and detector["identity"] in page and "--table r.xlsx" in page
        assert here.name not in page and str(here.parent) not in page


def test_a_users_column_is_not_lost_to_ours_of_that_name(cli, here):
    (here / "m.csv").write_text("file,detector\nraw/a.csv,piezo\n")
    cli("measure", "--manifest", "m.csv", *QUICK, "--table", "t.csv")
    cli("measure", "--manifest", "t.csv", *QUICK, "--table", "again.csv")
    [row] = pd.read_csv("again.csv").filter(like="detector").to_dict("records")
    assert row == {"detector_given": "piezo", "detector": "energy", "detector_identity": "energy"}


def test_a_table_that_the_user_has_added_to_is_kept(cli, here):
    command = "measure", "raw/a.csv", *QUICK, "--table", "t.csv"
    cli(*command)
    pd.read_csv("t.csv").assign(sbp_reference=121).to_csv("t.csv", index=False)
    refused(cli(*command), "t.csv", "changed since")


@pytest.mark.parametrize("option", ["--table", "--report"])
def test_destinations_are_checked_before_the_work(cli, here, monkeypatch, option):
    monkeypatch.setattr("korotkoff.cli.inputs.Input.read", lambda _: pytest.fail("the work began"))
    refused(cli("measure", "raw/a.csv", option, "raw/b.csv/out"), "a folder is needed")
    (here / "mine.html").write_text("<html>mine</html>")
    refused(cli("measure", "raw/a.csv", option, "mine.html"), "would be overwritten")


def test_a_full_disk_at_one_page_changes_nothing(cli, here, monkeypatch):
    command = "measure", "raw", *QUICK, "--report", "pages/"
    cli(*command)
    before = contents(here)

    def write(path, content):
        path.write_text(content[:9])
        if path.name == "2-b.html":
            raise OSError(28, "No space left on device")

    monkeypatch.setattr("korotkoff.io.output.write_through", write)
    outcome = cli(*command)
    assert outcome.status == 2 and "No space" in outcome.stderr and "no result has changed" in outcome.stderr
    assert contents(here) == before


@pytest.fixture
def readings(here):
    rows = [f"s{n // 2},{120 + n},{80 - n},{118 + n % 3},{79 + n % 2}" for n in range(6)]
    (here / "r.csv").write_text("\n".join(["subject,sbp,dbp,sbp_reference,dbp_reference", *rows]))
    return here / "r.csv"


def test_two_reports_share_a_folder_with_a_users_figure(cli, here, readings):
    out = here / "out"
    cli("agreement", readings, "--report", "out/first.html")
    first = contents(out)
    for _ in range(2):
        assert cli("agreement", FORMATS / "v1/results/table.csv", "--report", "out/second.html").status == 0
    assert contents(out).items() > first.items()
    assert set(names(out)) - set(first) == {
        "second.html",
        "second_bland_altman.csv",
        "second_bland_altman.png",
    }
    refused(cli("variation", FORMATS / "v1/beats.csv", "--report", "out/first.html"), "korotkoff agreement")

    (out / "bland_altman.png").write_bytes(b"mine")
    assert cli("agreement", readings, "--report", "out/first.html").status == 0
    assert (out / "bland_altman.png").read_bytes() == b"mine" and (out / "first_bland_altman.png").is_file()


def test_the_first_releases_results_are_replaced_under_their_own_names(cli, here, readings):
    old = shutil.copytree(FORMATS / "v1/results", here / "old", copy_function=shutil.copy)
    before = contents(old)
    refused(cli("measure", "raw/a.csv", "--report", old / "agreement.html"), "korotkoff agreement")
    assert cli("agreement", readings, "--report", old / "agreement.html").status == 0
    assert cli("measure", "raw/a.csv", *QUICK, "--table", old / "table.csv").status == 0
    assert names(old) == sorted(before)
    assert [name for name in before if before[name] == (old / name).read_bytes()] == ["manifest.csv"]


def test_a_stored_record_still_guards_its_table(cli, here):
    table = shutil.copytree(FORMATS / "v2/results", here / "old") / "t.csv"
    stored, command = table.read_bytes(), ("measure", "raw/a.csv", *QUICK, "--table", table)
    table.write_bytes(stored.replace(b"105.8", b"106.8"))
    refused(cli(*command), "changed since")
    table.write_bytes(stored)
    assert cli(*command).status == 0


@pytest.mark.parametrize("has_record", [True, False])
def test_simulate_replaces_its_own_study_until_the_user_makes_it_theirs(cli, here, has_record):
    def simulate(repeats):
        if not has_record:
            (here / "study/.simulate.korotkoff").unlink(missing_ok=True)
        return cli("simulate", "study", "--subjects", 1, "--repeats", repeats)

    shutil.copytree(FORMATS / "v1/results", here / "study", ignore=shutil.ignore_patterns("[!m]*"))
    assert simulate(2).status == simulate(1).status == 0
    assert names(here / "study") == ["manifest.csv", "sim0-001_1.csv"]
    manifest = here / "study/manifest.csv"
    manifest.write_text(mine := manifest.read_text().replace("simulated", "real"))
    refused(simulate(1), "manifest.csv", "would be overwritten")
    assert manifest.read_text() == mine
