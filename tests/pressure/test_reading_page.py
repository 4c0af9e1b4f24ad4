"""The page of a reading and its viewer in a real Chromium, from a file and with no network."""

from dataclasses import replace

import numpy as np
import pytest
from browser import chromium, press, wait_for
from constructed import deflation
from selenium.webdriver import ActionChains, Keys

from korotkoff import Signal, measure
from korotkoff.findings import Finding
from korotkoff.pressure.reading import with_findings
from korotkoff.pressure.report.content import content_of
from korotkoff.pressure.report.figure import reading_figure
from korotkoff.pressure.report.page import IndexEntry, index_page, reading_page
from korotkoff.pressure.report.text import describe_reading
from korotkoff.report.viewer.sound import spectrogram

NAME = "<img src=x onerror=document.title='ran'> $a_b$.csv"
RENDER = """
const [gainDb, raised, from_s, done] = arguments, context = new OfflineAudioContext(1, 4000, 8000);
const amplifier = new Amplifier(context);
const source = new AudioBufferSourceNode(context, {buffer: viewer.player.buffer});
amplifier.set(gainDb, raised);
source.connect(amplifier.input);
source.start(0, from_s);
context.startRendering().then(sound => done([...sound.getChannelData(0)]));
"""
INKED = """
const lane = viewer.lanes.find(lane => lane.label === arguments[0]), sheet = new OffscreenCanvas(1000, 100);
const pen = sheet.getContext("2d");
lane.draw(pen, {left: 0, top: 0, width: 1000, height: 100}, viewer);
const {data} = pen.getImageData(0, arguments[1], 1000, 1);
return Array.from({length: 1000}, (_, x) => data[4 * x + arguments[2]]);
"""


@pytest.fixture(scope="module")
def browser():
    with chromium() as chrome:
        yield chrome


def show(browser, recording, folder, reading=None):
    reading = reading or measure(recording, checkpoint="energy")
    (folder / "page.html").write_text(reading_page(NAME, recording, reading, "constructed"), "utf-8")
    browser.get((folder / "page.html").as_uri())
    return reading


def point_at(browser, time_s):
    x = browser.execute_script("return viewer.x(arguments[0]) - viewer.canvas.clientWidth / 2", time_s)
    canvas = browser.find_element("tag name", "canvas")
    return ActionChains(browser, duration=0).move_to_element_with_offset(canvas, round(x), 0)


def test_the_viewer_draws_and_plays_each_tap_at_its_time(browser, tmp_path):
    show(browser, deflation(), tmp_path)
    peak_s = 0.5 + 25 * 60 / 72  # and its tap of 70 Hz begins 0.06 s earlier
    browser.execute_script("const {play} = Player.prototype; viewer.player.play = function (...given) {"
                           "window.played = given; play.apply(this, given); }")  # fmt: skip

    point_at(browser, peak_s - 0.2).click().perform()
    assert browser.find_element("class name", "picked").text.startswith("Beat 26 at 21.3")
    assert browser.execute_script("return played") == pytest.approx([peak_s - 0.5, peak_s + 1 / 3], abs=0.03)
    press(browser, "r")
    from_s, to_s, how = browser.execute_script("return played")
    assert how["loop"] and to_s - from_s == pytest.approx(5 * 60 / 72, abs=0.05)
    press(browser, Keys.END, Keys.HOME, Keys.RIGHT, " ")
    wait_for(browser, "viewer.selected >= 2")  # it follows the sound
    point_at(browser, peak_s).click().perform()
    press(browser, "++++")
    from_s, to_s = browser.execute_script("return viewer.window")
    assert to_s - from_s == pytest.approx(3, abs=0.1) and from_s < peak_s < to_s
    point_at(browser, peak_s).click_and_hold().move_by_offset(-90, 0).release().perform()
    assert browser.execute_script("return viewer.window[0]") == pytest.approx(from_s + 0.3, abs=0.03)

    browser.execute_script("viewer.look(21, 22)")
    wave, taps, above = (
        np.array(browser.execute_script(INKED, *where))
        for where in (("Sound", 35, 3), ("Frequency (Hz)", 87, 1), ("Frequency (Hz)", 20, 1))
    )
    assert 21 + np.flatnonzero(wave)[0] / 1000 == pytest.approx(peak_s - 0.06, abs=0.005)
    assert 21 + np.flatnonzero(taps > 200).mean() / 1000 == pytest.approx(peak_s - 0.05, abs=0.015)
    assert above.max() < 100

    def heard(gain_db, raised):
        samples = np.array(browser.execute_async_script(RENDER, gain_db, raised, peak_s - 0.26))
        spectrum = np.abs(np.fft.rfft(samples))
        return np.abs(samples).max(), np.abs(samples).argmax() / 8000, 2 * spectrum.argmax()

    (plain, at_s, plain_hz), (soft, _, _) = heard(0, False), heard(-12, False)
    assert (plain, soft) == pytest.approx((np.tanh(0.5), np.tanh(0.126)), rel=0.15)
    assert (at_s, plain_hz) == (pytest.approx(0.204, abs=0.005), pytest.approx(70, abs=8))
    assert abs(heard(0, True)[2] - 700) == pytest.approx(70, abs=8) and heard(42, False)[0] <= 1


@pytest.mark.parametrize("without", ["cuff", "sound"])
def test_a_page_with_one_channel_is_whole_offline_and_keeps_text_as_text(browser, tmp_path, without):
    recording = replace(deflation(fall=5), **{without: None})
    finding = Finding("made-up", f"</script>{NAME}", end="dbp")
    reading = show(
        browser, recording, tmp_path, with_findings(measure(recording, checkpoint="energy"), [finding])
    )
    assert browser.title == browser.find_element("tag name", "h1").text == NAME
    body = browser.find_element("tag name", "body").text
    assert all(warning in body for warning in reading.warnings) and f"DBP: {finding.text}" in body
    point_at(browser, reading.beats[3].time_s).click().perform()
    assert browser.find_element("class name", "picked").text.startswith("Beat 4")
    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0

    page = (tmp_path / "page.html").rename(tmp_path / "a #1?.html")
    entries = [IndexEntry(NAME, page, reading), IndexEntry("b", error=NAME)]
    (tmp_path / "index.html").write_text(index_page(entries), "utf-8")
    browser.get((tmp_path / "index.html").as_uri())
    assert browser.find_elements("tag name", "tr")[2].text == f"b error – – – –\n{NAME}"
    browser.find_element("link text", NAME).click()
    wait_for(browser, "document.querySelector('canvas')")
    assert browser.get_log("browser") == []


def test_the_figure_and_the_words_show_what_was_decided():
    recording = deflation(silent=(100, 104))
    times_s = recording.cuff.times_s
    dumped = recording.cuff.samples * np.exp(-np.maximum(times_s - 44, 0) / 0.4)
    click = np.where(np.abs(times_s - 4.62) < 0.02, 40 * np.sin(2 * np.pi * 70 * times_s), 0)
    recording = replace(
        recording, cuff=Signal(dumped, 2000, "mmHg"), sound=Signal(recording.sound.samples + click, 2000)
    )
    reading = measure(recording, checkpoint="energy")
    styles = content_of(recording, reading).styles
    styled = [(style, round(beat.cuff_mmhg)) for style, beat in zip(styles, reading.beats, strict=True)]
    odd = [pair for pair in styled if pair[0] in ("bridged", "discarded")]
    assert odd == [("discarded", 153), ("bridged", 103), ("bridged", 101)]

    reading = replace(reading, findings=(), phase_iv_mmhg=90.0)
    levels = content_of(recording, reading).levels
    assert [level.label for level in levels] == ["SBP 122", "IV 90", "DBP 78"]
    assert [165 - 2.5 * level.time_s for level in levels] == pytest.approx([122.1, 90, 78.3], abs=0.3)
    axes = reading_figure(recording, reading).axes
    assert [line.get_xdata()[0] for line in axes[2].lines[1:]] == [level.time_s for level in levels]
    assert 2.3 < axes[1].get_ylim()[1] < 3.5 and axes[1].get_ylim()[0] > -1  # the tallest pulse is 2.3 mmHg

    findings = [Finding("a", "", end="dbp"), Finding("b", "", "good", "sbp")]
    words = describe_reading(with_findings(reading, findings))
    assert (words["Phase IV"], words["In doubt"]) == ("90 mmHg", "DBP")


def test_the_spectrogram_is_in_decibels_above_the_noise():
    times_s = 5 + np.arange(40_000) / 2000
    noise = np.random.default_rng(0).normal(size=len(times_s))
    louder = Signal(noise * np.where(times_s > 15, 10, 1), 2000, start_s=5)
    decibels, first_s, bin_hz = spectrogram(louder, (5, 15))
    assert (first_s, (decibels.shape[1] - 1) * bin_hz) == pytest.approx((5.03, 600))
    assert [np.median(decibels[:990]), np.median(decibels[1010:])] == pytest.approx([0, 20], abs=0.5)


def test_the_keys_work_before_any_click_and_the_ridge_has_a_lane(browser, tmp_path):
    show(browser, deflation(), tmp_path)
    press(browser, Keys.RIGHT, Keys.RIGHT)
    assert browser.find_element("class name", "picked").text.startswith("Beat 2 ")
    browser.execute_script("viewer.look(0, 48)")
    on, off = (np.array(browser.execute_script(INKED, "Delay (ms)", row, 0)) for row in (59, 30))
    edges_s = [
        browser.execute_script(f"return viewer.timeAt({x})") for x in np.flatnonzero(on > 150)[[0, -1]]
    ]
    assert edges_s == pytest.approx((16.7, 35), abs=0.1)  # row 59 lies 20 ms after the rise
    assert off.max() < 100


def test_a_finding_is_marked_where_the_chart_shows_it():
    """The detector is sure of every beat from 124 to 78 mmHg, though some are silent and more are faint."""
    loud, faint = deflation(loudness=200, silent=(104, 112)), deflation(loudness=16, sbp=78, dbp=66)
    recording = replace(loud, sound=Signal((loud.sound.samples + faint.sound.samples) / 2, 2000))
    reading = measure(recording, detector=lambda _, at_s: 0.01 + 0.98 * ((at_s > 16.4) & (at_s < 34.8)))
    content = content_of(recording, reading)
    mmhg = {
        style: [
            round(b.cuff_mmhg) for b, own in zip(reading.beats, content.styles, strict=True) if own == style
        ]
        for style in ("bridged", "muffled")
    }
    assert mmhg == {"bridged": [112, 110, 107, 105], "muffled": [76, 74, 72, 70, 68]}
    assert "4 silent beats" in reading.warnings[0]
    shaded = {patch.get_label(): patch.get_x() for patch in reading.plot().axes[0].patches}
    assert [165 - 2.5 * shaded[code] for code in ("_auscultatory-gap", "_sounds-muffle")] == pytest.approx(
        (113, 78.8), abs=1
    )
