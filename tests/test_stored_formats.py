"""What users stored with any release must open in every later one. Never regenerate these files."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest
from constructed import deflation

from korotkoff import measure

V1 = Path(__file__).parent / "formats" / "v1"


def stored(name):
    return json.loads((V1 / name).read_text())


def shape(value, path=""):
    """Every key path in a JSON value."""
    if isinstance(value, list):
        return {key for item in value for key in shape(item, f"{path}[]")}
    if isinstance(value, dict):
        return {
            key for name, item in value.items() for key in (f"{path}.{name}", *shape(item, f"{path}.{name}"))
        }
    return set()


@pytest.mark.parametrize("network", ["pan2017", "sequence"])
def test_a_checkpoint_gives_the_probabilities_that_it_gave(network):
    reading = measure(deflation(), checkpoint=V1 / f"{network}.ckpt")
    expected = stored("probabilities.json")[network]
    assert max(expected) - min(expected) > 0.5
    assert [beat.probability for beat in reading.beats] == pytest.approx(expected, abs=0.02)


def test_a_run_still_evaluates_to_a_summary_with_all_its_keys(cli, tmp_path):
    (tmp_path / "checkpoints/old").mkdir(parents=True)
    shutil.copy(V1 / "pan2017.ckpt", tmp_path / "checkpoints/old/fold0.ckpt")
    assert cli("evaluate", "name=old", f"root={tmp_path}").status == 0
    results = tmp_path / "results/old"
    assert shape(stored("summary.json")) <= shape(json.loads((results / "summary.json").read_text()))
    then, now = (pd.read_csv(folder / "beats.csv") for folder in (V1, results))
    pd.testing.assert_frame_equal(now[list(then)], then, atol=0.02)  # so the simulator is the one that it was
    assert list(pd.read_csv(V1 / "readings.csv")) == list(pd.read_csv(results / "readings.csv"))[:9]


def test_a_beat_table_gives_its_summary(cli):
    result, summary = cli("variation", V1 / "beats.csv", "--json").json[0], stored("summary.json")
    for key in ("recordings", "subjects", "beats", "accuracy"):
        assert result[key] == pytest.approx(summary[key])
    assert [place["percent"] for place in result["dbp"]] == [place["percent"] for place in summary["dbp"]]


def test_a_calibration_still_sets_the_interval():
    reading = measure(deflation(), checkpoint="energy", calibration=V1 / "calibration.json")
    low, high = (end - reading.sbp_mmhg for end in reading.sbp_interval_mmhg)
    stored_low, stored_high = stored("calibration.json")["bounds"]["auscultatory_sbp"]
    assert low / high == pytest.approx(stored_low / stored_high, abs=0.1)


def test_a_labs_calibration_selects_its_weights_and_gives_the_intervals_that_it_gave(caplog):
    recordings = {
        "clean": deflation(),
        "faint": deflation(loudness=6),
        "cuff": replace(deflation(), sound=None),
    }
    for name, expected in stored("lab-intervals.json").items():
        reading = measure(recordings[name], calibration=V1 / "lab-calibration.json")
        assert [*reading.sbp_interval_mmhg, *reading.dbp_interval_mmhg] == pytest.approx(expected, abs=0.11)
    assert not caplog.records


def test_a_version_2_calibration_widens_a_doubted_reading_only():
    for name, loudness in (("clean", 30), ("faint", 6)):
        reading = measure(deflation(loudness=loudness), calibration=V1.parent / "v2/calibration.json")
        low, high = stored("lab-intervals.json")[name][:2]
        gain_mmhg = reading.sbp_interval_mmhg[1] - reading.sbp_interval_mmhg[0] - (high - low)
        assert gain_mmhg > 2 if name == "faint" else abs(gain_mmhg) < 0.21


@pytest.mark.parametrize("name", ["own.ckpt", "own.onnx"])
def test_a_version_2_model_gives_the_probabilities_that_it_gave(name):
    """A network of torch's own layers, on mel images around each pulse's steepest rise."""
    expected = json.loads((V1.parent / "v2/probabilities.json").read_text())
    found = [beat.probability for beat in measure(deflation(), checkpoint=V1.parent / "v2" / name).beats]
    assert found == pytest.approx(expected, abs=0.02) and max(expected) - min(expected) > 0.2
