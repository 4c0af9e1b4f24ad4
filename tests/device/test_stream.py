import errno
import json
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from korotkoff import KorotkoffError, ReadOptions, read_recording
from korotkoff.io.stream.decoder import Decoder
from korotkoff.io.stream.listen import listen
from korotkoff.io.stream.samples import Notice, Samples, joined
from korotkoff.io.stream.saving import Saver
from korotkoff.io.stream.sources import serial_port

RATE_HZ = 500
TIME_S = np.arange(1500) / RATE_HZ
# Both are flat at first, as when a stream starts before the pump.
CUFF = np.maximum(100 * (TIME_S - 1.2), 0).round(2)
SOUND = (np.sin(300 * TIME_S) * (TIME_S > 1.2)).round(3)
KPA = 7.500617

FORMS = {
    "table": ("time_s,cuff_mmhg,sound", lambda t, c, s: f"{t:.3f},{c},{s}", {}),
    "milliseconds and kPa": (
        "t (ms)\tmic\tCuff (kPa)",
        lambda t, c, s: f"{1e3 * t + 7e4:.0f}\t{s}\t{c / KPA:.5f}\t",
        {},
    ),
    "decimal commas": (
        "Zeit [s];Druck [mmHg];Mikrofon",
        lambda t, c, s: f"{t:.3f};{c};{s}".replace(".", ","),
        {},
    ),
    "bare counts": (
        "",
        lambda t, c, s: f"{s} {c * 100 + 512:.0f}",
        {"rate": RATE_HZ, "cuff": "2", "sound": "1", "cuff_scale": 0.01, "cuff_offset": -5.12},
    ),
    "stated rate": ("# Sampling rate: 500 Hz\ncuff,sound", lambda t, c, s: f"{c},{s}", {}),
    "clock and units": ("time,cuff,sound", lambda t, c, s: f"10:00:{t:06.3f},{c / KPA:.5f} kPa,{s}", {}),
    "labels": ("Booting", lambda t, c, s: f"time_ms:{1e3 * t:.0f},cuff_mmHg:{c},mic:{s}", {}),
    "JSON": ("", lambda t, c, s: json.dumps({"time_s": round(t, 3), "cuff": c, "sound": s}), {}),
    "a value a line": ("", lambda t, c, s: f"Cuff = {c} mmHg\nSound = {s}", {"rate": RATE_HZ}),
    "monitor's stamps": ("10:00:00.000 -> cuff,sound", lambda t, c, s: f"10:00:{t:06.3f} -> {c},{s}", {}),
    "states": ("", lambda t, c, s: f"{'IDLE' if t < 1.2 else 'PUMP'} cuff:{c} mic:{s}", {"rate": RATE_HZ}),
}


def lines_of(form):
    header, row, options = FORMS[form]
    rows = map(row, TIME_S.tolist(), CUFF.tolist(), SOUND.tolist())
    return "\n".join([header, *rows]).lstrip().encode().split(b"\n"), ReadOptions(**options)


def decoded(content, options, cuts=()):
    decoder, items = Decoder(options), []
    for first, last in zip([0, *cuts], [*cuts, len(content)], strict=True):
        items += decoder.feed(content[first:last])
    items += decoder.finish()
    samples = joined([item for item in items if isinstance(item, Samples)])
    return samples, [item for item in items if isinstance(item, Notice)]


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_samples_that_were_sent(form):
    lines, options = lines_of(form)
    samples, notices = decoded(b"\r\n".join([*lines, b""]), options)
    assert samples.time_s == pytest.approx(TIME_S, abs=1e-6) and notices == []
    assert samples.channels["cuff"] == pytest.approx(CUFF, abs=1e-3)
    assert samples.channels["sound"] == pytest.approx(SOUND)


def garbled(form):
    lines, options = lines_of(form)
    lines[700] = lines[700][:3]
    lines[800] = lines[800][:-2] + b"\xfe\x07"
    lines[900] += lines[900]
    lines.insert(1000, b"Valve closed")
    return b"\r\n".join([b"\x02\xff\x13noise", *lines, lines[-1][:-2]]), options


@pytest.mark.parametrize("form", ["table", "stated rate", "labels"])
def test_a_garbled_line_costs_one_sample_and_is_told(form, tmp_path):
    samples, notices = decoded(*garbled(form))
    rows = np.round(samples.time_s * RATE_HZ).astype(int)
    known = np.isfinite(samples.channels["cuff"])
    assert known.sum() == len(CUFF) - 3 and samples.channels["cuff"][known] == pytest.approx(
        CUFF[rows[known]]
    )
    assert {notice.code for notice in notices} == {"unread-lines"} and len(notices) == 3
    saver = Saver(tmp_path / "saved.csv")
    assert not [*saver.add(samples[:100]), *saver.add(samples[100:])]
    saver.close()
    saved = read_recording(tmp_path / "saved.csv").cuff
    assert saved.rate_hz == RATE_HZ and np.nanmax(np.abs(saved.samples - CUFF)) < 1e-6
    with pytest.raises(KorotkoffError, match="overwritten"):
        Saver(tmp_path / "saved.csv")


@settings(max_examples=8)
@given(
    st.sampled_from(["table", "stated rate", "labels"]), st.lists(st.floats(0, 1), min_size=1, max_size=60)
)
def test_how_the_bytes_are_cut_changes_nothing(form, shares):
    content, options = garbled(form)
    cuts = sorted({int(share * len(content)) + shift for share in shares for shift in (0, 1, 2)})
    (whole, notices), (cut, notices_of_cut) = decoded(content, options), decoded(content, options, cuts)
    np.testing.assert_equal([cut.time_s, cut.channels], [whole.time_s, whole.channels])
    assert notices_of_cut == notices


def test_time_survives_a_wild_stamp_lost_lines_and_a_restart():
    lines, options = lines_of("table")
    lines[600] = b"9" + lines[600]
    samples, notices = decoded(b"\n".join([*lines[:900], *lines[1000:], *lines[:500], b""]), options)
    assert [notice.code for notice in notices][:3] == ["unread-lines", "samples-lost", "clock-restarted"]
    assert (np.diff(samples.time_s) > 0).all() and samples.time_s[-1] == pytest.approx(4.0, abs=0.01)
    assert np.interp(2.5, samples.time_s, samples.channels["cuff"]) == pytest.approx(130)


@pytest.mark.parametrize(
    ("content", "remedy"),
    [
        (b"cuff,sound\n" + b"1.5,2\n" * 300, "--rate"),
        (b"time_s,cuff (V)\n" + b"".join(b"%.2f,0.1\n" % (n / 100) for n in range(300)), "--cuff-scale"),
        (b"".join(b"%d,7\n" % n for n in range(300)), "--cuff"),
        (np.random.default_rng(0).bytes(60_000), "--baud"),
        (b"", "is sending"),
    ],
    ids=["no rate", "volts", "no names", "wrong baud", "empty"],
)
def test_a_stream_that_cannot_be_read_names_the_remedy(content, remedy):
    with pytest.raises(KorotkoffError, match=remedy):
        decoded(content, ReadOptions())


CHANGES = {
    "unit": ("cuff:{c} mmHg, mic:{s}", "cuff:{k:.5f} kPa, mic:{s}"),
    "unit in the label": ("cuff_mmHg:{c},mic:{s}", "cuff_kPa:{k:.5f},mic:{s}"),
    "unit in a cell": ("{c} mmHg,{s}", "{k:.5f} kPa,{s}"),
    "column of units": ("{c},mmHg,{s}", "{k:.5f},kPa,{s}"),
    "field added": ("cuff:{c},mic:{s}", "cuff:{c},mic:{s},valve:1"),
    "field put first": ("cuff:{c},mic:{s}", "valve:1,cuff:{c},mic:{s}"),
    "field dropped": ("cuff:{c},mic:{s},pump:1", "cuff:{c},mic:{s}"),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_file_and_a_stream_keep_every_sample_when_the_lines_change(change, tmp_path):
    patterns, options = CHANGES[change], ReadOptions(rate=RATE_HZ)
    header = {"unit in a cell": "cuff,mic\n", "column of units": "cuff,unit,mic\n"}.get(change, "")
    rows = [
        patterns[n >= 900].format(c=c, k=c / KPA, s=s)
        for n, (c, s) in enumerate(zip(CUFF, SOUND, strict=True))
    ]
    content = (header + "\n".join([*rows, ""])).encode()
    (tmp_path / "log.txt").write_bytes(content)
    recording, streamed = read_recording(tmp_path / "log.txt", options), decoded(content, options)[0]
    assert recording.cuff.samples == pytest.approx(CUFF, abs=1e-3)
    assert recording.sound.samples == pytest.approx(SOUND)
    assert streamed.channels["cuff"] == pytest.approx(CUFF, abs=1e-3)
    assert streamed.channels["sound"] == pytest.approx(SOUND)


@pytest.mark.parametrize(
    "banner",
    [
        "--- Quit: Ctrl+] | Menu: Ctrl+T | Help: Ctrl+T followed by Ctrl+H ---",
        "--- Miniterm on COM3  115200,8,N,1 ---\n--- Filters: time, colorize, log2file",
        "Time | Pressure | Sound",
    ],
)
def test_a_banner_above_labelled_lines_is_no_header(banner, tmp_path):
    rows = [
        f"Run time: {t:.3f} | Mic: {s} | Pressure: {c}" for t, s, c in zip(TIME_S, SOUND, CUFF, strict=True)
    ]
    content = "\n".join([banner, *rows, ""]).encode()
    (tmp_path / "log.txt").write_bytes(content)
    assert read_recording(tmp_path / "log.txt").cuff.samples == pytest.approx(CUFF)
    assert decoded(content, ReadOptions())[0].channels["cuff"] == pytest.approx(CUFF)


@pytest.mark.parametrize("wrap_at", [100, 1000])
def test_a_counter_that_overflows_costs_a_stream_nothing(wrap_at):
    rows = [f"{2 * (n - wrap_at) % 2**16},{c}" for n, c in enumerate(CUFF)]
    samples, notices = decoded("\n".join(["time_ms,cuff", *rows, ""]).encode(), ReadOptions())
    assert samples.time_s == pytest.approx(TIME_S, abs=1e-6)
    assert {notice.code for notice in notices} == {"stream-note"}


COUNTED = Samples(TIME_S, {"cuff": CUFF}, RATE_HZ, is_counted=True)


@pytest.mark.parametrize("was_there", [False, True])
def test_two_savers_of_one_name_lose_nothing(tmp_path, was_there):
    path = tmp_path / "visit.csv"
    if was_there:
        path.touch()
    silent, late, first = Saver(path), Saver(path), Saver(path)
    assert not [*first.add(COUNTED)]
    (notice,) = late.add(COUNTED[500:])
    for saver in (first, late, silent):
        saver.close()
    assert notice.code == "saved-elsewhere" and "visit-2.csv" in notice.text
    assert read_recording(path).cuff.samples == pytest.approx(CUFF)
    assert read_recording(tmp_path / "visit-2.csv").cuff.samples == pytest.approx(CUFF[500:])
    assert len(list(tmp_path.iterdir())) == 2


def test_a_saved_file_tells_of_a_stall_and_of_a_wrong_rate(tmp_path):
    saver = Saver(tmp_path / "visit.csv")
    stall, slow = Notice(2.0, "stalled", ""), Notice(2.0, "rate-mismatch", "Slow, by the clock.")
    items = [COUNTED[:1000], stall, slow, COUNTED[1000:-9], Notice(2.98, "stalled", ""), COUNTED[-9:]]
    assert list(saver.saving(items)) == items
    saver.close()
    recording = read_recording(tmp_path / "visit.csv")
    assert recording.cuff.samples == pytest.approx(CUFF)
    assert ["stalled at 2.0 s" in note for note in recording.notes] == [True]
    assert [(f.code, f.text, f.quality) for f in recording.findings] == [(slow.code, slow.text, "doubtful")]
    assert read_recording(tmp_path / "visit.csv", ReadOptions(rate=400)).findings == ()


@pytest.mark.parametrize(
    ("sent_hz", "pause_s", "baud", "said"),
    [
        (2000, 0, 921600, []),
        (2000, 1, 921600, []),
        (2000, 5, 921600, []),
        (960, 0, 115200, ["about 96", "need about 240000 baud", "--baud 460800"]),
        (1500, 0, 921600, ["about 1500 rows", "--rate 1500"]),
        (2500, 0, 921600, ["--rate 2500"]),
    ],
)
def test_the_rate_is_held_against_the_clock_on_a_port(sent_hz, pause_s, baud, said):
    port = SimpleNamespace(baud=baud, has_ended=False, fault="", arrived_s=0.0, resumed_s=0.0, sent_s=0)

    def take():
        port.sent_s += 0.5
        port.arrived_s = port.sent_s + pause_s * (port.sent_s >= 5)
        port.resumed_s = port.arrived_s if port.sent_s == 5 and pause_s > 1.5 else port.resumed_s
        port.has_ended = port.sent_s == 12
        return b"120.5,0.25\r\n" * (sent_hz // 2)

    port.take = take
    items = listen(port, Decoder(ReadOptions(rate=2000, cuff="1", sound="2")), lambda: False)
    texts = [item.text for item in items if isinstance(item, Notice) and item.code == "rate-mismatch"]
    assert len(texts) == bool(said) and all(part in texts[0] for part in said)


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (("could not open port 'COM3': PermissionError(13, 'Access is denied.', None, 5)",), "is busy"),
        (("could not open port 'COM3': FileNotFoundError(2, 'Not found.', None, 2)",), "The ports here"),
        ((errno.EBUSY, "could not open port: Resource busy"), "is busy"),
        ((errno.EACCES, "could not open port: Permission denied"), "dialout"),
    ],
    ids=["Windows, busy", "Windows, missing", "macOS, busy", "Linux, no access"],
)
def test_a_busy_port_is_not_called_missing(monkeypatch, arguments, said):
    serial = pytest.importorskip("serial")
    monkeypatch.setattr(serial, "Serial", Mock(side_effect=serial.SerialException(*arguments)))
    with pytest.raises(KorotkoffError, match=said):
        serial_port("COM3", 115200)
