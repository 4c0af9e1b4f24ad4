"""The toolkit from Python: arrays in, errors that name arguments, and results that show themselves."""

import dataclasses
import json
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from breathing_traces import breathing_recording
from matplotlib.figure import Figure

import korotkoff as k
from korotkoff.errors import in_python_terms
from korotkoff.io.write import write_recording
from korotkoff.qkd.estimate import QkdResult
from korotkoff.qkd.stages import QkBeat, Stage
from korotkoff.report.figure_numbers import figure_numbers
from korotkoff.respiration.study import summarise_study

TIME_S = np.arange(4500) / 100
FALLING = 170 - 2.8 * TIME_S
CUFF = FALLING + np.exp(-0.5 * ((FALLING - 95) / 22) ** 2) * np.sin(np.pi * 1.2 * TIME_S) ** 8 * 2


@pytest.fixture(autouse=True)
def outside_a_command(monkeypatch, messages_with_flags):
    monkeypatch.setattr(k.KorotkoffError, "__str__", messages_with_flags)


def test_arrays_series_and_lists_become_a_recording():
    kpa = pd.Series(CUFF * 0.1333224, pd.to_timedelta(TIME_S, "s"), name="Cuff (kPa)")
    ecg = np.ma.masked_equal(np.arange(4500, dtype=np.int16), 3)[:, None]
    resp = pd.Series([1, None] * 2250, dtype="Int64")
    recording = k.Recording.from_arrays(rate_hz=100, cuff=kpa, ecg=ecg, resp=resp, pulse=list(TIME_S))
    np.testing.assert_allclose(recording.cuff.samples, CUFF, rtol=1e-6)
    np.testing.assert_array_equal(recording.ecg.samples[2:5], [2, np.nan, 4])
    assert recording.notes[1] == "The resp lacks 2,250 of its 4,500 samples."

    rates = {"cuff": 100, "sound": 200}
    volts = k.Recording.from_arrays(rate_hz=rates, cuff=CUFF / 50, sound=np.ones(8), cuff_scale=50)
    expected = [[0, CUFF[0], 1], [0.005, np.nan, 1], [0.01, CUFF[1], 1]]
    np.testing.assert_allclose(volts.to_frame()[["time_s", "cuff_mmhg", "sound"]][:3], expected)


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ({"rate_hz": None}, "none is ever assumed"),
        ({"rate_hz": {"sound": 1}}, "no rate for cuff"),
        ({"rate_hz": "fast"}, "rate_hz is 'fast'"),
        ({"cuff": None}, "no channel"),
        ({"sound": []}, "sound holds no samples"),
        ({"sound": np.ones((4500, 2))}, r"sound: samples have shape \(4500, 2\)"),
        ({"sound": ["a", "b"]}, "sound: the samples are not all real numbers"),
        ({"sound": np.ones(90_000)}, "cuff has 4,500 and sound has 90,000"),
        ({"cuff": pd.Series(CUFF, name="cuff (mV)")}, "is in mV, not mmHg. Convert it with `cuff_scale`"),
        ({"cuff": pd.Series(CUFF, pd.to_datetime(2 * TIME_S, unit="s"))}, "spans 89.98 s"),
    ],
)
def test_arrays_that_would_mislead_are_refused(arguments, said):
    with pytest.raises(k.KorotkoffError, match=said):
        k.Recording.from_arrays(**{"rate_hz": 100, "cuff": CUFF} | arguments)


def test_a_bare_array_is_answered_with_what_to_do():
    for call in (k.Recording, k.find_pulses, k.measure, k.measure_qkd, k.estimate_respiration):
        for bare in (CUFF, pd.Series(CUFF), [1.0, 2.0]):
            with pytest.raises(k.KorotkoffError, match=r"Recording\.from_arrays\(rate_hz="):
                call(bare)
    with pytest.raises(k.KorotkoffError, match=r"recording\.cuff"):
        k.find_pulses(k.Recording())
    for call in (k.analyse_agreement, k.analyse_variation):
        with pytest.raises(k.KorotkoffError, match="Pass a DataFrame"):
            call("table.csv")


def test_an_error_names_the_argument_in_python_and_the_flag_in_a_command(cli, tmp_path):
    path = tmp_path / "a --rate b.txt"
    np.savetxt(path, CUFF[:50])
    assert "Give --rate HZ, or name a time column with --time." in cli("beats", path, "--cuff", 1).stderr
    with pytest.raises(k.KorotkoffError) as caught:
        k.read_recording(path, k.ReadOptions(cuff=1))
    assert str(caught.value).startswith(f"{path}: ")
    assert "Give `rate`, or name a time column with `time`. Pass such options as ReadOptions(" in str(
        caught.value
    )

    for name in (field.name for field in dataclasses.fields(k.ReadOptions)):
        assert in_python_terms(f"Give --{name.replace('_', '-')} -1.5.") == f"Give `{name}=-1.5`."
    assert (
        in_python_terms("the cuff's --window, or --deflation all")
        == 'the cuff\'s `window_s`, or `deflation="all"`'
    )
    as_written = "'a --cuff' and `korotkoff beats --pulse` and pip --force-reinstall"
    assert in_python_terms(as_written) == as_written


def test_every_result_has_a_short_repr_a_view_a_table_and_a_figure():
    recording = k.Recording(k.Signal(CUFF, 100, name="<b>" * 300), source="<b>" * 300, notes=("<b>" * 300,))
    reading, held = k.measure(recording), breathing_recording(duration_s=41)
    breathing = k.estimate_respiration(k.Recording(resp=held.resp, ecg=held.ecg), window_s=20)
    design = pd.DataFrame({"file": ["a"], "subject": "a", "repeat": "1", "data": "constructed"})
    pairs = {"subject": ["a", "b"], "sbp": [121, 123], "dbp": 80, "sbp_reference": 120, "dbp_reference": 81}
    beats = pd.DataFrame({"subject": "a", "beat": [1, 2, 3], "label": [0, 1, 1], "predicted": [0, 1, 0]})
    sounds = (QkBeat(1, 100, 210), QkBeat(2, 80, 170))
    stage = Stage("rest", "deflation", 0, 3, 170, cuff_mmhg=80, beats=sounds)
    # Each result, some of its repr, a column of its table, and a number that is both there and in its figure.
    for result, shown, column, value in [
        (recording, "cuff='45 s at 100 Hz'", "cuff_mmhg", 170),
        (recording.cuff, "samples=<4500>", "value", 170),
        (reading, f"sbp_mmhg={reading.sbp_mmhg:g}, dbp_mmhg={reading.dbp_mmhg:g}", "time_s", None),
        (k.find_pulses(recording.cuff), "pulse_rate_bpm=72", "cuff_mmhg", reading.beats[5].cuff_mmhg),
        (breathing, "median reference_hz=0.25", "reference_hz", 0.25),
        (summarise_study(design, [breathing]), "data='constructed'", "window", None),
        (k.analyse_agreement(pd.DataFrame(pairs)), "sbp.mean=2, sbp.sd=1.414", "mean", -1),
        (k.analyse_variation(beats), "accuracy=0.6667", "percent", 100),
        (QkdResult(170, None, sounds, (stage,), ()), "qkd_ms=170", "qk_ms", 210),
        (k.run_circulation(), "qkd_ms=64.", "time_s", 0.5),
    ]:
        assert len(repr(result)) < 400 and shown in repr(result)
        assert "<table" in result._repr_html_() and "<b>" not in result._repr_html_()
        cells, figure = result.to_frame()[column], result.plot()
        assert isinstance(figure, Figure) and figure.canvas.manager is None
        if value is not None:
            drawn = figure_numbers(figure)[["x", "y"]].to_numpy(float)
            assert np.isclose(cells, value, atol=0.05).any() and np.isclose(drawn, value, atol=0.05).any()
    assert reading.to_frame()["time_s"].tolist() == [beat.time_s for beat in reading.beats]
    assert (
        "Simulated" in k.analyse_agreement(pd.DataFrame(pairs).assign(data="simulated")).plot().get_suptitle()
    )


def test_a_reading_of_a_file_keeps_no_samples_and_will_not_draw_another_recording(tmp_path):
    write_recording(k.Recording.from_arrays(rate_hz=100, cuff=CUFF), tmp_path / "a.csv")
    reading = k.measure(tmp_path / "a.csv")
    assert len(stored := pickle.dumps(reading)) < CUFF.nbytes / 4
    assert json.loads(json.dumps(dataclasses.asdict(reading), default=float))["sbp_mmhg"] == reading.sbp_mmhg
    assert pickle.loads(stored).plot().axes[0].lines[0].get_ydata().max() == pytest.approx(170, abs=1)
    write_recording(k.Recording.from_arrays(rate_hz=100, cuff=CUFF + 1), tmp_path / "a.csv")
    with pytest.raises(k.KorotkoffError, match="has changed"):
        reading.plot()


def test_every_public_name_has_an_example():
    assert [name for name in k.__all__ if ">>>" not in getattr(k, name).__doc__] == []


def test_no_description_is_cut_short_in_the_help(cli):
    listed = cli("-h").stdout.partition("Commands:")[2]
    descriptions = dict(re.findall(r"^  (\S+) +(.*(?:\n {4,}.*)*)", listed, re.MULTILINE))
    assert {"measure", "qkd-model", "train"} <= set(descriptions)
    for name, description in descriptions.items():
        assert description.endswith(".") and not description.endswith("..."), name
        own = cli(name, "-h")
        assert own.status == 0 and "usage" in own.stdout.lower(), name
