import os
import signal
import threading
from dataclasses import replace

import numpy as np
import pytest
from constructed import RATE_HZ, deflation
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import resample_poly
from training_runs import refused

from korotkoff import ReadOptions, Recording, Signal, measure, read_recording
from korotkoff.cli import live, live_display
from korotkoff.io.output import to_plain
from korotkoff.io.stream import listen, sources
from korotkoff.io.stream.decoder import Decoder
from korotkoff.io.stream.samples import Notice, Samples
from korotkoff.io.write import write_recording
from korotkoff.pressure.detectors import load_detector
from korotkoff.pressure.live import monitor
from korotkoff.pressure.live.cuff_watch import STEP_S, CuffWatch
from korotkoff.pressure.live.events import LiveBeat, LiveReading
from korotkoff.pressure.live.monitor import Monitor, follow
from korotkoff.pressure.live.window import Window
from korotkoff.pressure.reading import Reading

SHORT = {"top": 140, "bottom": 58, "fall": 3.2}
needs_terminal = pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")


def as_samples(recording):
    channels = {"cuff": recording.cuff.samples, "sound": recording.sound.samples}
    return Samples(recording.cuff.times_s, channels, recording.cuff.rate_hz)


def events_of(*parts):
    return list(follow(parts, Monitor(load_detector())))


def of_kind(kind, events):
    return [event for event in events if isinstance(event, kind)]


@pytest.fixture
def seldom(monkeypatch):
    """Fewer looks, where the moment of the reading is not what is tested."""
    monkeypatch.setattr(monitor, "STEPS_PER_GLANCE", 16)
    monkeypatch.setattr(monitor, "STEPS_PER_LOOK", 6)


@pytest.fixture(scope="module")
def clean():
    recording = deflation(**SHORT)
    return recording, events_of(as_samples(recording))


def test_the_reading_is_that_of_measure_and_comes_soon_after_the_last_sound(clean):
    recording, events = clean
    (event,), whole = of_kind(LiveReading, events), measure(recording)
    reading = event.reading
    assert (reading.sbp_mmhg, reading.dbp_mmhg) == pytest.approx((whole.sbp_mmhg, whole.dbp_mmhg), abs=0.5)
    assert reading.quality == "good" and event.let_down and not of_kind(Notice, events)
    assert 2 < event.time_s - whole.last_sound_s < 5
    sounds = [beat for beat in of_kind(LiveBeat, events) if beat.korotkoff]
    assert [b.beat_s for b in sounds] == pytest.approx(
        [b.time_s for b in whole.beats if b.korotkoff], abs=0.05
    )
    assert all(beat.time_s - beat.beat_s < 1 for beat in sounds[3:])
    assert [beat.fall_mmhg_per_s for beat in sounds] == pytest.approx([SHORT["fall"]] * len(sounds), abs=0.2)


def test_neither_the_cuts_nor_any_later_sample_change_anything(clean, seldom):
    samples = as_samples(clean[0])
    events = events_of(samples)
    (reading,) = of_kind(LiveReading, events)
    samples = samples[: round(reading.time_s * RATE_HZ) + 1]

    @settings(max_examples=2)
    @given(st.lists(st.integers(1, len(samples)), min_size=20, max_size=200, unique=True).map(sorted))
    def check(cuts):
        parts = [samples[first:last] for first, last in zip([0, *cuts], [*cuts, None], strict=True)]
        assert events_of(*parts) == events[: events.index(reading) + 1]

    check()


def test_a_stall_that_loses_the_first_sounds_is_doubted(clean, seldom):
    whole = as_samples(clean[0])
    resumed = replace(whole[15 * RATE_HZ // 2 :], time_s=whole.time_s[5 * RATE_HZ : -5 * RATE_HZ // 2])
    events = events_of(whole[: 5 * RATE_HZ], Notice(5.0, "stalled", ""), resumed)
    assert "samples-lost" in [finding.code for finding in of_kind(LiveReading, events)[0].reading.findings]


def test_a_gap_is_waited_out_and_the_next_deflation_gives_the_next_reading(seldom):
    first, second = deflation(**SHORT, silent=(92, 110)), deflation(top=135, bottom=60, fall=6, sbp=116)
    pump = np.interp(np.arange(6 * RATE_HZ) / RATE_HZ, [0, 1, 2, 6], [58, 0, 0, 135])
    cuff = np.r_[first.cuff.samples, pump, second.cuff.samples]
    sound = np.r_[first.sound.samples, np.random.default_rng(0).normal(size=len(pump)), second.sound.samples]
    events = events_of(as_samples(Recording(Signal(cuff, RATE_HZ), Signal(sound, RATE_HZ))))
    one, two = of_kind(LiveReading, events)
    assert (one.reading.sbp_mmhg, one.reading.dbp_mmhg) == pytest.approx((124, 78), abs=3.5)
    assert (two.reading.sbp_mmhg, two.reading.dbp_mmhg) == pytest.approx((116, 78), abs=5.5)
    assert (one.deflation, two.deflation) == (1, 2)
    hurry = of_kind(Notice, events)[0]
    assert hurry.code == "fast-deflation" and one.time_s < hurry.time_s < two.reading.first_sound_s + 0.5


def test_a_stream_that_ends_within_a_gap_gives_no_good_reading(seldom):
    events = events_of(as_samples(deflation(top=150, bottom=88, fall=3.2, sbp=135, silent=(80, 104))))
    (event,) = of_kind(LiveReading, events)
    assert event.reading.quality != "good" and not event.let_down


def test_sounds_that_resume_against_all_signs_overturn_the_reading(seldom):
    events = events_of(as_samples(deflation(top=140, bottom=30, fall=3.2, dbp=40, silent=(62, 80))))
    (event,), (notice,) = of_kind(LiveReading, events), of_kind(Notice, events)
    assert event.reading.dbp_mmhg > 75 and notice.code == "reading-overturned"


def test_thumps_that_go_on_hold_the_reading_back(seldom):
    loud, faint = deflation(**SHORT), deflation(**SHORT, sbp=78, dbp=0, loudness=8)
    sound = np.where(loud.cuff.samples > 77, loud.sound.samples, faint.sound.samples)
    (event,) = of_kind(LiveReading, events_of(as_samples(replace(loud, sound=Signal(sound, RATE_HZ)))))
    assert not event.let_down and event.reading.quality != "good"


@pytest.mark.parametrize(("fall", "is_warned"), [(2.0, False), (3.1, False), (4.2, True), (9.0, True)])
def test_only_a_fast_fall_is_warned_of_and_never_the_dump(fall, is_warned):
    watch, warned_s = CuffWatch(), []
    for time_s in np.arange(-4, 14, STEP_S):
        level = (
            180 + 30 * time_s if time_s < 0 else (180 - fall * time_s) * np.exp(-max(time_s - 12, 0) / 0.6)
        )
        watch.add(time_s, level + 3 * (time_s % 0.9 < 0.3))
        warned_s += [time_s] * watch.is_too_fast
    assert bool(warned_s) == is_warned and min(warned_s, default=0) < 6


def test_thinning_is_resampling_and_the_window_forgets():
    sound = np.random.default_rng(0).normal(size=48_000)
    samples = Samples(np.arange(48_000) / 48_000, {"cuff": 0 * sound, "sound": sound}, 48_000)
    window = Window(48_000)
    for first in range(0, 48_000, 12_000):
        window.add(samples[first : first + 12_000])
    thinned = window.recording()[0].sound
    assert (thinned.rate_hz, thinned.start_s) == (2000, 0.005)
    assert thinned.samples == pytest.approx(resample_poly(sound, 1, 24)[10:-10], abs=1e-9)
    window = Window(8)
    for block in range(4000):
        window.add(Samples(block / 4 + np.arange(2) / 8, {"cuff": np.ones(2)}, 8))
    assert window.recording()[0].cuff.duration_s < 241


def test_a_real_recording_is_replayed(cli, real_data, seldom):
    file = real_data / "real/p3_tensed.dat.gz"
    options = ReadOptions("2", "3", rate=4800, cuff_scale=750.06)
    flags = "--cuff", 2, "--sound", 3, "--rate", 4800, "--cuff-scale", 750.06
    events = cli("live", file, *flags, "--speed", "inf", "--json").json
    (reading,), whole = [event for event in events if event["event"] == "reading"], measure(file, options)
    assert reading.keys() >= to_plain(whole).keys()
    assert [reading["sbp_mmhg"], reading["dbp_mmhg"]] == pytest.approx(
        [whole.sbp_mmhg, whole.dbp_mmhg], abs=4
    )
    assert [event["time_s"] for event in events] == sorted(event["time_s"] for event in events)


def test_a_replay_waits_for_each_sample(monkeypatch):
    waits_s = []
    monkeypatch.setattr(listen.time, "monotonic", lambda: sum(waits_s))
    monkeypatch.setattr(listen.time, "sleep", waits_s.append)
    recording = Recording(Signal(np.arange(200.0), 100), Signal(np.zeros(2000), 1000))
    for samples in listen.replay(recording, speed=2):
        assert sum(waits_s) == pytest.approx(samples.time_s[-1] / 2, abs=0.001)
        assert samples.channels["cuff"][0] == pytest.approx(100 * samples.time_s[0])


@needs_terminal
def test_a_stall_and_a_pulled_cable_are_told_and_nothing_is_sent(monkeypatch):
    monkeypatch.setattr(listen, "STALL_S", 0.3)
    board, port = os.openpty()
    source = sources.serial_port(os.ttyname(port), 115200)
    os.write(board, b"time_s,cuff\n" + b"".join(b"%.2f,%d\n" % (n / 100, n) for n in range(200)))
    items = []
    for item in listen.listen(source, Decoder(ReadOptions()), lambda: False):
        items.append(item)
        if isinstance(item, Notice) and item.code == "stalled":
            os.set_blocking(board, False)
            with pytest.raises(BlockingIOError):
                os.read(board, 1)
            os.close(board)
    os.close(port)
    assert [notice.code for notice in of_kind(Notice, items)][-2:] == ["stalled", "disconnected"]
    assert sum(map(len, of_kind(Samples, items))) == 200


@needs_terminal
def test_a_serial_port_until_ctrl_c_leaves_a_file_that_measure_reads(
    cli, clean, seldom, monkeypatch, tmp_path
):
    recording, saved = clean[0], tmp_path / "saved.csv"
    write_recording(recording, tmp_path / "sent.csv")
    content = (tmp_path / "sent.csv").read_bytes().replace(b"\n10.0000,", b"\n10.\xff\xfe")
    board, port = os.openpty()
    sender, print_event = threading.Thread(target=os.write, args=(board, content)), live_display.print_event

    def open_and_send(*arguments):
        source = sources.serial_port(*arguments)
        sender.start()
        return source

    def press_ctrl_c_once_all_is_sent(source, event, origin):
        print_event(source, event, origin)
        if getattr(event, "code", "") == "stalled" and not sender.is_alive():
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(listen, "STALL_S", 0.3)
    monkeypatch.setattr(live, "serial_port", open_and_send)
    monkeypatch.setattr(live_display, "print_event", press_ctrl_c_once_all_is_sent)
    outcome = cli("live", os.ttyname(port), "--save", saved, "--json")
    os.close(board)
    os.close(port)
    codes = [event["code"] for event in outcome.json if "code" in event]
    assert outcome.status == 0 and "unread-lines" in codes and codes[-1] == "stopped"
    (reading,) = [event for event in outcome.json if event["event"] == "reading"]
    assert reading["dbp_mmhg"] == pytest.approx(measure(saved).dbp_mmhg, abs=0.5)
    assert len(read_recording(saved).cuff.samples) == len(recording.cuff.samples)


def test_a_source_that_is_not_there_gets_one_message(cli, tmp_path):
    refused(cli("live", tmp_path / "ttyUSB9"), "ttyUSB9", "serial port")
    refused(cli("live", "-", "--start", 3), "replayed file")


@pytest.mark.parametrize(
    ("sbp", "dbp", "is_overturned"),
    [(124, 76, False), (120, 75.9, True), (124.1, 80, True), (None, None, True)],
)
def test_a_change_of_either_pressure_overturns_the_reading(monkeypatch, sbp, dbp, is_overturned):
    given = Reading("oscillometric", "good", sbp_mmhg=120, dbp_mmhg=80)
    readings = iter([given, given])
    monkeypatch.setattr(
        monitor, "measure_with", lambda *_: next(readings, replace(given, sbp_mmhg=sbp, dbp_mmhg=dbp))
    )
    monkeypatch.setattr(monitor.ending, "is_over", lambda *_: True)
    times_s = np.arange(2000) / 100
    events = list(follow([Samples(times_s, {"cuff": 160 - 3 * times_s}, 100)], Monitor(None)))
    assert [event.reading.dbp_mmhg for event in of_kind(LiveReading, events)] == [80]
    assert [notice.code for notice in of_kind(Notice, events)] == ["reading-overturned"] * is_overturned


def test_missing_cuff_samples_are_left_out_of_the_thinning():
    cuff = np.full(8000, 100.0)
    cuff[::3] = cuff[4000:6000] = np.nan
    window = Window(8000)
    window.add(Samples(np.arange(8000) / 8000, {"cuff": cuff}, 8000))
    thinned = window.recording()[0].cuff.samples
    assert set(thinned[np.isfinite(thinned)]) == {100} and np.isnan(thinned).sum() == pytest.approx(
        500, abs=2
    )


@pytest.mark.parametrize(("rests", "warned_s"), [(False, [130, 160, 190]), (True, [])])
def test_a_cuff_that_stays_inflated_for_two_minutes_is_warned_of(rests, warned_s):
    times_s = np.arange(200 * 20) / 20
    cuff = np.where((times_s < 10) | (rests & (np.abs(times_s - 100) < 3)), 0.0, 184.0)
    events = follow([Samples(times_s, {"cuff": cuff}, 20)], Monitor(None))
    held = [notice for notice in of_kind(Notice, events) if notice.code == "cuff-held"]
    assert [notice.time_s for notice in held] == pytest.approx(warned_s, abs=1)
