"""What a page prints, and how the index of readings sorts."""

import base64
import shutil
import subprocess

import pytest
from browser import chromium
from constructed import deflation

from korotkoff.pressure.reading import Reading
from korotkoff.pressure.report.page import IndexEntry, index_page, reading_page
from korotkoff.report.figures import new_figure
from korotkoff.report.page import Picture, Section, Table, write_page

A4 = {"paperWidth": 8.27, "paperHeight": 11.69}


@pytest.fixture(scope="module")
def browser():
    with chromium() as chrome:
        yield chrome


def printed(browser, page, scripts):
    """The text that lies on the paper."""
    if not shutil.which("pdftotext"):
        pytest.skip("pdftotext is not installed: on Debian, apt-get install poppler-utils")
    browser.execute_cdp_cmd("Emulation.setScriptExecutionDisabled", {"value": not scripts})
    browser.get(page.as_uri())
    pdf = base64.b64decode(browser.execute_cdp_cmd("Page.printToPDF", A4)["data"])
    browser.execute_cdp_cmd("Emulation.setScriptExecutionDisabled", {"value": False})
    return subprocess.run(
        ["pdftotext", "-raw", "-", "-"], input=pdf, capture_output=True, check=True
    ).stdout.decode()


@pytest.mark.parametrize("scripts", [True, False])
def test_every_cell_is_printed_however_wide_or_folded(browser, tmp_path, scripts):
    def rows(number, columns):
        return [
            {f"WWMeasure{number}x{c}": f"{number}{r}.{c:02} ± {c}.{r}{number}" for c in range(columns)}
            for r in range(3)
        ]

    tables = [
        Table("Open", rows(1, 30)),
        Table("Folded", rows(2, 9), folded=True),
        Table("Inside", rows(3, 3)),
    ]
    name = "recording_" * 30
    sections = [
        Section(
            "Wide", [*tables[:2], Table("Long", [{"File": name, "Reason": "word " * 80, "p": "< 0.001"}])]
        ),
        Section("Folded", [tables[2], Picture("roc", "A folded figure", new_figure()[0])], folded=True),
    ]
    write_page(tmp_path / "page.html", "Title", "", sections)
    text = "".join(printed(browser, tmp_path / "page.html", scripts).split())
    cells = [cell for table in tables for row in table.rows for pair in row.items() for cell in pair]
    assert [
        cell for cell in (*cells, "< 0.001", "A folded figure", name) if cell.replace(" ", "") not in text
    ] == []
    assert not browser.find_elements("css selector", "section details[open]")
    assert browser.find_element("tag name", "body").text.count("10.00 ± 0.01") == 1  # one table on the screen


def test_the_index_sorts_and_its_pages_lead_back(browser, tmp_path):
    index, page = tmp_path / "all #1.html", tmp_path / "a.html"
    good, doubtful = (
        Reading("auscultatory", "good", sbp_mmhg=120),
        Reading("auscultatory", "doubtful", sbp_mmhg=95),
    )
    entries = [
        IndexEntry("a", page, good),
        IndexEntry("b", error="lost"),
        IndexEntry("c", None, doubtful),
        IndexEntry("d", None, Reading("auscultatory", "rejected")),
    ]
    index.write_text(index_page(entries), "utf-8")
    page.write_text(reading_page("a", deflation(), Reading("auscultatory"), None, index=index), "utf-8")
    browser.get(index.as_uri())

    def sorted_by(heading):
        browser.find_element("xpath", f"//th/button[starts-with(., '{heading}')]").click()
        return "".join(cell.text for cell in browser.find_elements("css selector", "td:first-child"))

    assert [sorted_by(name) for name in ("Quality", "Quality", "SBP", "SBP")] == [
        "bdca",
        "acdb",
        "cabd",
        "acbd",
    ]
    browser.find_element("link text", "a").click()
    browser.find_element("partial link text", "All readings").click()
    assert browser.title == "Readings of 4 recordings"
