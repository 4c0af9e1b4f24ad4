import errno
import io
import json
import os
import re
import shutil

import numpy as np
import pandas as pd
import pytest
import soundfile
import torch
from matplotlib import colormaps
from matplotlib.image import imread
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from training_runs import LIVELY, TINY, refused, same_weights

import korotkoff
from korotkoff import KorotkoffError
from korotkoff.bundled import find_weights
from korotkoff.learn import callbacks
from korotkoff.learn.runs import claim_fold, load_folds
from korotkoff.network.checkpoint import load_checkpoint

ON_MANIFEST = [item for item in TINY if "simulated" not in item]


@pytest.fixture(scope="module")
def finished(cli, tmp_path_factory):
    root = tmp_path_factory.mktemp("finished")
    assert cli("train", *TINY, f"root={root}", "fold=all").status == 0
    return root


@pytest.fixture
def root(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "root")


@pytest.fixture(scope="module")
def study(cli, tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    cli("simulate", folder, "--subjects", 4, "--repeats", 1, "--seed", 5)
    return folder


def manifest_with(study, tmp_path, **cells):
    table = pd.read_csv(study / "manifest.csv", dtype=str)
    table["file"] = [str(study / name) for name in table["file"]]
    for column, value in cells.items():
        table.loc[1, column] = value
    table.to_csv(tmp_path / "manifest.csv", index=False)
    return f"data.manifest={tmp_path / 'manifest.csv'}"


def fold(root, number, name="default"):
    return root / "checkpoints" / name / f"fold{number}.ckpt"


def summary(root, name="default"):
    return json.loads((root / "results" / name / "summary.json").read_text())


def test_a_checkpoint_describes_itself_without_pickles(finished):
    content = torch.load(fold(finished, 1), weights_only=True)
    assert (content["format_version"], content["fold"], content["network"]["name"]) == (1, 1, "pan2017")
    assert content["preprocessing"]["hop_samples"] == 16
    assert [len(content["subjects"][role]) for role in ("training", "validation", "test")] == [3, 1, 2]


def test_the_final_model_holds_no_one_out_and_belongs_with_any_number_of_folds(cli, root):
    folder, run = root / "checkpoints/default", [*TINY, f"root={root}", "fold=final"]
    assert f"Trained: {folder / 'final.ckpt'}" in cli("train", *run, "data.folds=10").stdout
    subjects = load_checkpoint(folder / "final.ckpt").subjects
    assert [len(subjects[role]) for role in ("training", "validation", "test")] == [5, 1, 0]
    assert list(load_folds(folder)) == [0, 1, 2]
    assert "already trained" in cli("train", *run).stderr
    for number in range(3):
        fold(root, number).rename(root / f"{number}.ckpt")
    refused(cli("train", *run, "fold=0", "seed=1"), "seed=0, not 1")
    shutil.copy(root / "0.ckpt", folder / "final.ckpt")
    refused(cli("train", *run), "final.ckpt", "holds fold 0")


def test_tensorboard_has_scores_and_pictures(finished):
    tags = EventAccumulator(str(finished / "logs/default/fold0")).Reload().Tags()
    assert {"train/loss", "validation/loss", "validation/accuracy", "validation/auroc"} <= {*tags["scalars"]}
    assert {"validation/confusion_matrix", "sample_images/korotkoff"} <= {*tags["images"]}


def test_each_fold_scores_only_subjects_it_never_saw_and_missing_folds_are_named(cli, root):
    fold(root, 1).unlink()
    evaluation = korotkoff.evaluate(f"root={root}")
    results = root / "results/default"
    beats = pd.read_csv(results / "beats.csv")
    assert evaluation.summary == summary(root) and evaluation.to_frame()["label"].equals(beats["label"])
    assert f"{(beats['label'] == beats['predicted']).mean():.1%} of {len(beats)} beats" in repr(evaluation)
    assert (
        " ".join(beats) == "recording subject repeat fold beat time_s cuff_mmhg label probability predicted"
    )
    for number, rows in beats.groupby("fold"):
        assert set(rows["subject"]) == set(load_checkpoint(fold(root, number)).subjects["test"])
    assert "missing folds, not trained yet and left out: 1" in evaluation.summary["warnings"]
    result = summary(root)
    assert (result["format_version"], result["data"], result["missing_folds"]) == (1, "simulated", [1])
    assert result["accuracy"] == pytest.approx((beats["label"] == beats["predicted"]).mean())
    assert result["sbp"][0]["within_subject_sd"] is None and result["notes"]
    assert result["sbp"] == cli("variation", results / "beats.csv", "--json").json[0]["sbp"]
    assert (results / "report.html").read_text().count("data:image/png") == len([*results.glob("*.png")]) >= 5


def test_the_same_seed_gives_the_same_weights_alone_from_python_or_among_folds(cli, root):
    assert korotkoff.train(*TINY, f"root={root}", "name=again", "fold=2") == [fold(root, 2, "again")]
    cli("train", *TINY, f"root={root}", "name=other", "fold=2", "seed=1")
    assert same_weights(fold(root, 2), fold(root, 2, "again"))
    assert not same_weights(fold(root, 2), fold(root, 2, "other"))
    shutil.copy(fold(root, 2, "other"), fold(root, 2))
    refused(cli("evaluate", f"root={root}"), "fold2.ckpt", "does not belong", "seed=1")


def test_finished_folds_are_kept_and_other_settings_refused(cli, root):
    before = fold(root, 0).read_bytes()
    assert "already trained" in cli("train", *TINY, f"root={root}", "trainer=plain").stderr
    refused(cli("train", *TINY, f"root={root}", "model.schedule.epochs=9"), "epochs=1, not 9", "name=")
    refused(cli("train", *TINY, f"root={root}", "data.simulated.seed=3"), "other recordings")
    refused(cli("evaluate", f"root={root}", "data.folds=2"), "3 folds")
    assert fold(root, 0).read_bytes() == before


def test_a_changed_manifest_is_noticed_but_its_row_order_is_not(cli, study, tmp_path):
    run = [manifest_with(study, tmp_path), f"root={tmp_path}", *ON_MANIFEST]
    assert cli("train", *run).status == 0
    pd.read_csv(tmp_path / "manifest.csv")[::-1].to_csv(tmp_path / "manifest.csv", index=False)
    assert cli("train", *run, "fold=1").status == 0
    manifest_with(study, tmp_path, dbp="60")
    refused(cli("train", *run, "fold=2"), "other recordings or labels")
    refused(cli("evaluate", f"root={tmp_path}"), "has changed")


def test_fine_tuning_starts_from_the_weights_and_remembers_whom_they_saw(cli, study, tmp_path):
    run = [manifest_with(study, tmp_path), f"root={tmp_path}", "data.folds=2"]
    frozen = ["model.schedule.learning_rate=0", "trainer.max_epochs=1"]
    assert cli("train", *run, "checkpoint=sequence", *frozen).status == 0
    assert same_weights(fold(tmp_path, 0), find_weights("sequence"))
    assert (
        load_checkpoint(find_weights("sequence")).seen_subjects
        < load_checkpoint(fold(tmp_path, 0)).seen_subjects
    )
    refused(cli("train", *run, "checkpoint=sequence", "model=pan2017"), "model=sequence")

    renamed = pd.read_csv(tmp_path / "manifest.csv").assign(subject=["<b>", "=1+1", "007", "NA"])
    renamed.to_csv(tmp_path / "manifest.csv", index=False)
    outcome = cli("evaluate", *run, f"checkpoint={fold(tmp_path, 0)}")
    assert "saw 2 of these subjects" in outcome.stderr
    assert "saw 2" in summary(tmp_path)["warnings"][0]
    assert summary(tmp_path)["pressure"]["best_run"]["sbp"]["sd"] < 5
    assert "<b>" not in (tmp_path / "results/default/report.html").read_text()


@pytest.mark.parametrize(
    ("overrides", "phrase"),
    [
        (["fold=10"], "0 to 9"),
        (["data.simulated.subjects=4"], "fewer subjects (4) than folds (10)"),
        (["data.manifest=absent.csv"], "absent.csv"),
        (["data.folds=many"], "data.folds"),
        (["data.manifst=my study.csv"], "Did you mean data.manifest='my study.csv'?"),
        (["epochs=3"], "Did you mean model.schedule.epochs=3?"),
        (["--manifest", "m.csv"], "Did you mean data.manifest=m.csv?"),
        (["--time-unit=ms"], "Did you mean data.read.time_unit=ms?"),
        (["m.csv"], "Did you mean data.manifest=m.csv?"),
        (["room_noise=absent"], "absent: is not a folder"),
        (["model=sequence", "model.schedule.shortcuts=true"], "pan2017 from scratch"),
        (["model=resnet"], "sequence"),
        (["model.framing.scaling=loud"], "min-max"),
        (["model.sizes.kernel_size=40"], "model.sizes"),
        (["trainer.accelerator=abacus"], "auto or"),
        (["name=../elsewhere"], "root=DIR"),
        (["checkpoint=absent.ckpt"], "absent.ckpt"),
    ],
)
def test_bad_settings_are_refused_before_any_work(cli, tmp_path, overrides, phrase):
    refused(cli("train", f"root={tmp_path}", *overrides), phrase)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("cells", "phrase"),
    [({"file": "gone.csv"}, "gone.csv"), ({"sbp": "50"}, "DBP"), ({"sbp": "260"}, "outside the recorded")],
)
def test_a_bad_row_is_named_before_training(cli, study, tmp_path, cells, phrase):
    refused(
        cli("train", manifest_with(study, tmp_path, **cells), f"root={tmp_path}", *ON_MANIFEST),
        "row 3",
        phrase,
    )
    assert not list(tmp_path.rglob("*.ckpt"))


@pytest.mark.parametrize("command", ["train", "evaluate"])
def test_every_override_that_the_help_teaches_exists(cli, command):
    page = cli(command, "-h").stdout
    taught = re.findall(r"^  ([a-z_.]+=\S+)", page, re.MULTILINE)
    assert len(taught) >= 10 and page == cli(command, "--help").stdout
    assert "epochs: " in cli(command, *taught, "--cfg", "job").stdout


def test_python_gets_the_same_suggestions():
    with pytest.raises(KorotkoffError, match=r"model\.schedule\.epochs=3"):
        korotkoff.train("epochs=3")


def test_room_noise_changes_the_weights_and_belongs_to_the_run(cli, root):
    (root / "rooms").mkdir()
    soundfile.write(root / "rooms/fan.flac", np.random.default_rng(0).uniform(-1, 1, 16000), 4000)
    run = [*TINY, f"root={root}", f"room_noise={root / 'rooms'}"]
    refused(cli("train", *run), "trained with no room noise")
    run += LIVELY
    for name, chance in (("noisy", 0.5), ("quiet", 0)):  # both draw the same random numbers
        korotkoff.train(*run, f"name={name}", f"room_noise_chance={chance}")
    assert not same_weights(fold(root, 0, "noisy"), fold(root, 0, "quiet"))
    moved = (root / "rooms").rename(root / "moved")
    assert "already trained" in cli("train", *run, "name=noisy", f"room_noise={moved}").stderr
    refused(cli("train", *run, "name=noisy", "room_noise=null"), "other room noise")


def test_a_run_that_began_on_released_weights_carries_on_under_their_old_name(cli, root):
    run = [*TINY[:3], f"root={root}", "name=tuned", "trainer.max_steps=1", "model.schedule.learning_rate=0"]
    assert cli("train", *run, "checkpoint=sequence-v2").status == 0
    assert cli("train", *run, "checkpoint=sequence", "fold=1").status == 0
    assert same_weights(fold(root, 1, "tuned"), find_weights("sequence-v2"))


def test_nothing_trained_yet(cli, tmp_path):
    refused(cli("evaluate", f"root={tmp_path}"), "nothing is trained yet", "train.py")


class RunsCode:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


@pytest.mark.parametrize("fault", ["cut", "flipped", "foreign", "pickle", "later", "misnamed"])
def test_a_bad_checkpoint_is_named_and_left_alone(cli, root, fault):
    path, content = fold(root, 1), torch.load(fold(root, 1))
    whole = path.read_bytes()
    middle = whole.index(content["state_dict"]["classifier.1.weight"].numpy().tobytes())
    if fault in ("cut", "flipped"):
        path.write_bytes(whole[:middle] if fault == "cut" else whole[:middle] + b"oops" + whole[middle + 4 :])
    else:
        others = {"foreign": {"weight": torch.ones(2)}, "pickle": {"x": RunsCode(root / "ran")}}
        others |= {"later": content | {"format_version": 3}, "misnamed": content | {"fold": 2}}
        torch.save(others[fault], path)
    damaged = path.read_bytes()
    refused(cli("evaluate", f"root={root}"), "fold1.ckpt")
    refused(cli("train", *TINY, f"root={root}", "fold=1"), "fold1.ckpt")
    assert path.read_bytes() == damaged and not (root / "ran").exists()


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS])
def test_a_disk_that_refuses_loses_nothing(cli, root, monkeypatch, code):
    fold(root, 1).unlink()
    before = {path: path.read_bytes() for path in root.glob("checkpoints/*/*.ckpt")}

    def fail(descriptor):
        raise OSError(code, os.strerror(code))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fail)
        refused(cli("train", *TINY, f"root={root}", "fold=1"), os.strerror(code), "same command")
    assert {path: path.read_bytes() for path in root.glob("checkpoints/*/*.ckpt")} == before
    assert not list(root.rglob("*.partial"))


def test_two_jobs_cannot_train_one_fold(cli, root):
    fold(root, 1).unlink()
    with claim_fold(fold(root, 1)):
        refused(cli("train", *TINY, f"root={root}", "fold=1"), "another job")


def test_a_sweep_names_each_point_and_shares_a_name_among_folds(cli, root):
    fixed = [*TINY, f"root={root}", "name=sweep", "model.schedule.learning_rate=3e-3"]  # Hydra respells it
    assert cli("train", "-m", *fixed, "fold=0,1", "seed=1,2").status == 0
    made = sorted(
        str(path.relative_to(root / "checkpoints")) for path in root.glob("checkpoints/sweep*/*.ckpt")
    )
    assert made == [f"sweep_seed-{seed}/fold{number}.ckpt" for seed in (1, 2) for number in (0, 1)]


def test_real_sound_runs_from_manifest_to_report(cli, real_data, tmp_path):
    run = [f"root={tmp_path}", "name=paired"]
    manifest = f"data.manifest={real_data / 'paired/manifest.csv'}"
    assert cli("train", *run, *ON_MANIFEST, manifest, "data.folds=5", "trainer.max_steps=1").status == 0
    assert cli("evaluate", *run, "checkpoint=pan2017").status == 0
    assert (summary(tmp_path, "paired")["recordings"], summary(tmp_path, "paired")["subjects"]) == (14, 5)
    assert summary(tmp_path, "paired")["trained_on"] == "simulated"
    assert summary(tmp_path, "paired")["accuracy"] >= 0.92


def test_tensorboards_sample_images_have_shades_of_grey(finished):
    events = EventAccumulator(str(finished / "logs/default/fold0")).Reload()
    picture = imread(io.BytesIO(events.Images("sample_images/korotkoff")[0].encoded_image_string))
    assert len(np.unique(picture)) > 100


def test_tensorboards_confusion_matrix_agrees_with_its_accuracy(cli, tmp_path, monkeypatch):
    drawn, draw = [], callbacks.confusion_picture
    monkeypatch.setattr(callbacks, "confusion_picture", lambda counts: drawn.append(counts) or draw(counts))
    assert cli("train", *TINY, f"root={tmp_path}", "fold=0").status == 0
    scores = EventAccumulator(str(tmp_path / "logs/default/fold0")).Reload().Scalars("validation/accuracy")
    assert [np.trace(counts) / counts.sum() for counts in drawn] == pytest.approx([s.value for s in scores])


def test_a_confusion_matrix_is_shaded_by_each_labels_share():
    pixels = callbacks.confusion_picture(np.array([[900, 100], [3, 1]]))
    cells = pixels[np.ix_([25, 130], [90, 195])] / 255
    assert cells == pytest.approx(colormaps["Blues"]([[0.9, 0.1], [0.75, 0.25]])[..., :3], abs=0.01)
