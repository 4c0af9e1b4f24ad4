"""Saving a figure: the kind of file, its size, its text and its numbers."""

import io
import re
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from korotkoff.errors import KorotkoffError
from korotkoff.report.figure_layout import fit_width
from korotkoff.report.figure_numbers import figure_numbers
from korotkoff.report.figure_style import FigureStyle
from korotkoff.report.figures import new_figure
from korotkoff.report.page import Picture, Section, write_page


def two_panels():
    figure, (left, right) = new_figure(1, 2, sharey=True)
    left.plot([1, 2], [3, 4], label="=cmd")
    left.set(ylabel="Error (mmHg)", title="$a^$ <b>\x01")
    right.plot([5], [6])
    return figure


def test_the_extension_decides_and_text_stays_text(tmp_path):
    figure = two_panels()
    figure.save(tmp_path / "a.svg", width="double")
    svg = ElementTree.parse(tmp_path / "a.svg").getroot()
    assert float(svg.get("width").removesuffix("pt")) == pytest.approx(183 / 25.4 * 72)
    assert {"A", "B", "Error (mmHg)", "$a^$ <b> "} <= set(svg.itertext())

    figure.save(tmp_path / "a.PDF", width="3.5in")
    pdf = (tmp_path / "a.PDF").read_bytes()
    assert re.search(rb"/MediaBox \[ 0 0 252 ", pdf) and b"/FontFile2" in pdf and b"/Type3" not in pdf

    numbers = figure.save(tmp_path / "a.png", width=101.6, dpi=100)
    with Image.open(tmp_path / "a.png") as image:
        assert (image.width, image.info["dpi"][0]) == pytest.approx((400, 100), abs=0.01)
    assert Image.open(io.BytesIO(figure._repr_png_())).width == 9.5 * 110  # the figure itself kept its size
    assert pd.read_csv(numbers)[["panel", "series", "x", "y", "y_label"]].to_numpy().tolist() == [
        ["A", "'=cmd", 1, 3, "Error (mmHg)"],
        ["A", "'=cmd", 2, 4, "Error (mmHg)"],
        ["B", "line 1", 5, 6, "Error (mmHg)"],
    ]


def test_in_one_column_the_panels_are_stacked_and_nothing_runs_off():
    figure = two_panels()
    figure.axes[0].set_title("A title far too long for the one column of a journal, by quite a wide margin")
    figure.suptitle("Simulated data " * 9)
    names = [f"A rather long name {n}" for n in range(4)]
    figure.legend(figure.axes[0].lines[:1] * 4, names, ncols=4, loc="outside lower center")
    fit_width(figure, 3.5)
    figure.draw_without_rendering()
    left, _, right, _ = figure.get_tightbbox().extents
    assert left >= 0 and right <= 3.5
    upper, lower = figure.axes
    assert upper.bbox.y0 > lower.bbox.y1 and lower.get_ylabel() == "Error (mmHg)"
    assert {text.get_fontsize() for text in (lower.yaxis.label, *lower.get_yticklabels())} == {7}


def test_the_numbers_are_those_drawn():
    figure, (axis, below) = new_figure(2)
    axis.errorbar([0, 1], [10, 20], [2, np.nan], label="means")
    axis.set_xticks([0, 1], ["rest", "walk"])
    axis.axhline(7, label="_mean")
    axis.axvspan(0.2, 0.4, label="_hold")
    axis.fill_between([0, 1], [1, 2], [3, 5], label="range")
    below.hist([1, 1, 3], [0, 2, 4])[2].set_label("counts")
    below.scatter([8], [9], label="pair")
    figure.colorbar(below.imshow([[1, 2], [3, 4]], origin="lower", extent=(0, 4, 0, 20), label="dB"))
    spike = np.zeros(50_000)
    spike[31_234] = 5
    below.plot(spike, label="sound")
    table = figure_numbers(figure).set_index("series")

    def drawn(series, columns):
        return table.loc[[series], columns.split()].astype(object).fillna("").to_numpy().tolist()

    assert drawn("means", "x_name y y_low y_high") == [["rest", 10, 8, 12], ["walk", 20, "", ""]]
    assert drawn("mean", "x y") == [["", 7]]
    assert drawn("hold", "x_low x_high y_low") == [[0.2, 0.4, ""]]
    assert drawn("range", "x y_low y_high") == [[0, 1, 3], [1, 2, 5]]
    assert drawn("counts", "panel x y") == [["B", 1, 2], ["B", 3, 1]]
    assert drawn("pair", "x y") == [[8, 9]]
    assert drawn("dB", "x y value") == [[1, 5, 1], [3, 5, 2], [1, 15, 3], [3, 15, 4]]
    assert [31_234, 5] in drawn("sound", "x y") and len(drawn("sound", "x")) <= 10_000


def test_a_page_named_as_a_figure_gives_its_figures_and_spares_a_table_of_that_name(tmp_path):
    sections = [Section("One", [Picture(name, "", new_figure()[0]) for name in ("first", "second")])]
    (tmp_path / "beats.csv").write_text("the user's")
    for _ in range(2):
        write_page(tmp_path / "beats.svg", "", "", sections)
    write_page(tmp_path / "page/a.html", "", "", sections[:1], FigureStyle("SVG"))
    assert (tmp_path / "beats.csv").read_text() == "the user's"
    assert {path.relative_to(tmp_path).as_posix() for path in tmp_path.rglob("[!.]*.*")} == {
        *("beats.csv", "beats.svg", "beats_figure.csv", "beats_second.svg", "beats_second.csv"),
        *("page/a.html", "page/first.svg", "page/first.csv", "page/second.svg", "page/second.csv"),
    }
    with pytest.raises(KorotkoffError, match="no figure"):
        write_page(tmp_path / "none.pdf", "", "", [Section("One", ["text"])])


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ("--report a.jpg", ".pdf, .svg or .png"),
        ("--dpi 0", "from 50 to 1200"),
        ("--figure-width 3.5", "3.5in"),
        ("--figure-width wide", "single, double"),
        ("--figure-format gif", "png, pdf or svg"),
    ],
)
def test_a_bad_choice_is_refused_before_any_work(cli, arguments, said):
    outcome = cli("agreement", "absent.csv", *arguments.split())
    assert outcome.status == 2 and said in outcome.stderr
