import json
import re
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import onnx
import pandas as pd
import pytest
from constructed import deflation
from training_runs import REPOSITORY, refused

from korotkoff import ReadOptions, find_pulses, measure, read_recording
from korotkoff.bundled import BUNDLED, EARLIER, bundled_export, find_weights
from korotkoff.io.write import write_recording
from korotkoff.network import export as graph
from korotkoff.network.checkpoint import load_checkpoint, save_checkpoint
from korotkoff.pressure import detectors
from korotkoff.pressure.calibration import bundled_path, read_calibration, write_calibration
from korotkoff.pressure.detectors import load_detector, sealed
from korotkoff.signals.cuff.pulses import steepest_rises_s
from korotkoff.signals.sound.frames import prepare_sound

V1 = Path(__file__).parents[1] / "formats" / "v1"


@pytest.fixture(scope="module")
def clean():
    return deflation()


def difference(name, recording):
    sound, beat_s = prepare_sound(recording.sound), find_pulses(recording.cuff).time_s
    exported, own = (load_detector(path) for path in (bundled_export(name), find_weights(name)))
    assert exported.identity == own.identity, "run `make exports`"
    return np.abs(exported.score(sound, beat_s) - own.score(sound, beat_s)).max()


@pytest.mark.parametrize("name", [*BUNDLED, *EARLIER])
def test_a_bundled_export_is_that_of_its_checkpoint_and_calibration(name, clean):
    assert load_detector(name).carrier == bundled_export(name), "run `make exports`"
    assert read_calibration(bundled_export(name)) == read_calibration(bundled_path(name)), (
        "run `make exports`"
    )
    assert difference(name, clean) < 1e-3
    for file in find_weights(name), bundled_export(name), bundled_path(name):
        assert f'"korotkoff/checkpoints/{file.name}"' in (REPOSITORY / "pyproject.toml").read_text()


def test_exports_agree_on_real_recordings(real_data):
    for row in pd.read_csv(real_data / "real/manifest.csv")[::3].itertuples():
        options = ReadOptions("2", "3", rate=row.rate, cuff_scale=row.cuff_scale) if row.rate > 0 else None
        recording = read_recording(real_data / "real" / row.file, options)
        assert max(difference(name, recording) for name in BUNDLED) < 1e-3


def test_bundled_weights_never_run_through_an_export_of_others(monkeypatch, tmp_path, caplog):
    shutil.copy(bundled_export("pan2017"), tmp_path / "stale.onnx")
    monkeypatch.setattr(detectors, "bundled_export", lambda name: tmp_path / "stale.onnx")
    assert load_detector("sequence").identity == load_checkpoint(find_weights("sequence")).weights_digest


def test_a_run_is_exported_with_its_calibration_and_without_its_subjects(cli, clean, tmp_path):
    run, out = tmp_path / "run", tmp_path / "device/model.onnx"
    checkpoint = load_checkpoint(V1 / "pan2017.ckpt")
    private = {"subjects": {"training": ["private-17"]}, "data_settings": {"manifest": "private.csv"}}
    save_checkpoint(replace(checkpoint, **private), run / "final.ckpt")
    own = replace(read_calibration(bundled_path("pan2017")), detector=checkpoint.weights_digest, data="real")
    write_calibration(own, run / "final.calibration.json")
    assert cli("export", run, "--out", out, "--json").json[0]["calibration_data"] == "real"
    assert b"private" not in out.read_bytes() and str(REPOSITORY).encode() not in out.read_bytes()
    assert read_calibration(out) == own
    first, second = (measure(clean, checkpoint=model) for model in (run, out))
    assert second.calibration_data == "real"
    assert second.sbp_interval_mmhg == pytest.approx(first.sbp_interval_mmhg, abs=0.11)
    assert [b.probability for b in second.beats] == pytest.approx(
        [b.probability for b in first.beats], abs=1e-3
    )
    refused(cli("export", run, "--out", out, "--calibration", bundled_path("sequence")), "other weights")
    refused(cli("export", run, "--out", run / "final.ckpt"), ".onnx")
    refused(cli("export", out, "--out", tmp_path / "again.onnx"), "is an export")


def test_an_export_that_needs_no_floor_is_called_like_any_other(cli, clean, tmp_path):
    checkpoint, paths = (
        load_checkpoint(find_weights("pan2017-v2")),
        (tmp_path / "a.ckpt", tmp_path / "a.onnx"),
    )
    save_checkpoint(
        replace(checkpoint, preprocessing=checkpoint.preprocessing | {"scaling": "min-max"}), paths[0]
    )
    assert cli("export", paths[0], "--out", paths[1]).status == 0
    first, second = (measure(clean, checkpoint=path).to_frame()["probability"].tolist() for path in paths)
    assert second == pytest.approx(first, abs=1e-4) and np.ptp(first) > 1e-3


def test_an_export_that_differs_is_not_kept(cli, monkeypatch, tmp_path):
    power = graph._RealImager.power
    monkeypatch.setattr(graph, "find_spec", lambda name: None)  # the second exporter takes many seconds
    monkeypatch.setattr(graph._RealImager, "power", lambda self, frames: 4 * power(self, frames))
    refused(cli("export", V1 / "sequence.ckpt", "--out", tmp_path / "model.onnx"), "nothing was written")
    assert not list(tmp_path.iterdir())


def edited(content, **metadata):
    model = onnx.load_from_string(content)
    kept = {entry.key: entry.value for entry in model.metadata_props} if metadata else {}
    onnx.helper.set_model_props(model, kept | metadata)
    return sealed(model.SerializeToString())


@pytest.mark.parametrize(
    ("spoil", "phrase"),
    [
        (lambda content: content[:-5000], "is damaged"),
        (lambda content: b"", "is damaged"),
        (
            lambda content: content[:200_000] + bytes([content[200_000] ^ 1]) + content[200_001:],
            "was changed",
        ),
        (edited, "not a model that korotkoff exported"),
        (lambda content: edited(content, format_version="3"), "later release"),
    ],
)
def test_a_damaged_or_foreign_file_gets_one_message(cli, tmp_path, spoil, phrase):
    (tmp_path / "model.onnx").write_bytes(spoil(bundled_export("sequence").read_bytes()))
    (tmp_path / "a.csv").touch()
    refused(cli("measure", tmp_path / "a.csv", "--checkpoint", tmp_path / "model.onnx"), "model.onnx", phrase)


def test_a_stored_export_gives_the_probabilities_of_its_checkpoint(clean):
    expected = json.loads((V1 / "probabilities.json").read_text())["sequence"]
    reading = measure(clean, checkpoint=V1 / "sequence.onnx")
    assert [beat.probability for beat in reading.beats] == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("name", BUNDLED)
def test_the_example_in_the_docs_scores_as_measure_does(name, clean):
    example = re.search(r"```python\n(.*?)```", (REPOSITORY / "docs/device.md").read_text(), re.DOTALL)[1]
    assert set(re.findall(r"import (\w+)", example)) == {"json", "numpy", "onnxruntime", "os"}
    exec(example, names := {})
    beats = pd.DataFrame(measure(clean, checkpoint=name).beats)
    centre_s = steepest_rises_s(find_pulses(clean.cuff)) if name == "sequence" else beats.time_s
    found = names["probabilities"](bundled_export(name), clean.sound.samples, centre_s)
    assert found == pytest.approx(beats.probability, abs=0.02) and np.ptp(found) > 0.9


LIGHT = """
import sys
class Absent:
    def find_spec(self, name, *_):
        if name in ("torch", "torchaudio", "lightning", "hydra", "omegaconf", "onnx"):
            raise ModuleNotFoundError(name, name=name)
sys.meta_path.insert(0, Absent())
from korotkoff.cli import app
for arguments in sys.argv[1:]:
    try:
        app(arguments.split())
    except SystemExit as end:
        print("status", end.code)
"""


def test_without_the_training_packages_it_measures_and_says_what_training_needs(clean, tmp_path):
    write_recording(clean, tmp_path / "a.csv")
    shutil.copy(V1 / "sequence.ckpt", tmp_path)
    works = ["measure a.csv --report a.html", "measure a.csv --checkpoint pan2017-v1", "respiration a.csv"]
    fails = ["train", "export sequence --out a.onnx", "measure a.csv --checkpoint sequence.ckpt"]
    done = subprocess.run(
        [sys.executable, "-c", LIGHT, *works, *fails], cwd=tmp_path, capture_output=True, text=True
    )
    assert re.findall(r"status (\d)", done.stdout) == ["0"] * len(works) + ["2"] * len(fails), done.stderr
    assert done.stderr.count("`pip install .`") == len(fails)
