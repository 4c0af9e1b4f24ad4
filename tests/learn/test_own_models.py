"""A user's own network, front end, loss, optimiser, callbacks, splits and search. The cohort is simulated."""

import json
import shutil
import sys
from dataclasses import replace

import pandas as pd
import pytest
import torch
from constructed import deflation
from omegaconf import OmegaConf
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from training_runs import REPOSITORY, STEADY, TINY, distance, refused, train_and_keep_rounds

import korotkoff
from korotkoff import KorotkoffError, measure
from korotkoff.bundled import find_weights
from korotkoff.learn import callbacks
from korotkoff.learn import train as training
from korotkoff.learn.config import compose
from korotkoff.learn.evaluate.score import plan_evaluation
from korotkoff.learn.no_effect import idle_lengths, idle_settings, overruled
from korotkoff.network.checkpoint import load_checkpoint, save_checkpoint
from korotkoff.network.export import to_onnx
from korotkoff.network.model import Model
from korotkoff.pressure.detectors import _from_file
from korotkoff.signals.sound.frames import Framing

COHORT = [item for item in TINY if item.startswith("data")]
SHORT = ["model.schedule.batch_size=16", "model.schedule.round_steps=3", "trainer.max_steps=6", "trainer=cpu"]
MODULE = """
from os import mkdir
from pathlib import Path
import lightning, torch
from torch import nn

Path(__file__).with_name("imported").touch()

class Net(nn.Module):
    def __init__(self, width=2, outputs=1):
        super().__init__()
        self.body = nn.Sequential(nn.Conv2d(1, width, 5, 4), nn.BatchNorm2d(width), nn.ReLU())
        self.head = nn.LazyLinear(outputs)
    def forward(self, images):
        return self.head(self.body(images).view(len(images), -1)).squeeze()

def pretrained(width):
    return Net(width).eval()

class Spectra(nn.Linear):
    def forward(self, waves):
        return super().forward(torch.fft.rfft(waves).abs())

class Halt(lightning.Callback):
    def on_train_batch_end(self, trainer, module, outputs, batch, number):
        trainer.should_stop = number == 2

class Filters(nn.Conv1d):
    def forward(self, waves):
        return super().forward(waves).abs().transpose(1, 2).unsqueeze(1)

class Spoilt(nn.BCEWithLogitsLoss):
    def __init__(self, after):
        super().__init__()
        self.left = after
    def forward(self, logits, labels):
        self.left -= 1
        return super().forward(logits, labels) + (float("inf") if self.left < 0 else 0)

class Count(lightning.Callback):
    steps = []
    def on_before_optimizer_step(self, trainer, module, optimiser):
        self.steps.append((type(optimiser).__name__, optimiser.param_groups[0]["max_lr"]))
"""


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    folder = tmp_path_factory.mktemp("home")
    (folder / "their_nets.py").write_text(MODULE)
    (folder / "conf/model").mkdir(parents=True)
    node = "defaults: [pan2017, _self_]\nfrontend: mel\nnetwork: {_target_: their_nets.Net, width: 3}\n"
    (folder / "conf/model/theirs.yaml").write_text(node + "schedule: {learning_rate: 0.002}\n")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.setattr(sys, "path", [*sys.path])
        patch.setattr(callbacks, "confusion_picture", lambda counts: torch.zeros(2, 2, 3))
        patch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
        yield folder


def own(*overrides):
    return ["--config-dir", "conf", *COHORT, *SHORT, *overrides]


@pytest.fixture(scope="module")
def trained(cli, home):
    path = home / "checkpoints/default/fold0.ckpt"
    return path, train_and_keep_rounds(cli, path, *own("model=theirs"))


@pytest.fixture
def forgotten(home, trained):
    """As in a new process, where the user's module has not been imported."""
    sys.modules.pop("their_nets", None)
    _from_file.cache_clear()
    (home / "imported").unlink(missing_ok=True)
    return home / "imported"


def test_their_network_resumes_exactly_and_its_weights_load_into_their_class(cli, home, trained):
    path = home / "checkpoints/again/fold0.ckpt"
    path.parent.mkdir()
    shutil.copy(trained[1][1], path.with_suffix(".resume"))
    assert "resuming" in cli("train", *own("model=theirs", "name=again")).stderr
    assert distance(path, trained[0]) == 0
    stored = torch.load(path)
    assert stored["format_version"] == 2 and stored["state_dict"]["body.1.num_batches_tracked"] in (3, 6)
    sys.modules["their_nets"].Net(3).load_state_dict(stored["state_dict"])


def test_a_checkpoint_imports_nothing_until_it_is_trusted_and_its_export_never_does(cli, trained, forgotten):
    path = trained[0]
    with pytest.raises(KorotkoffError, match="trust"):
        measure(deflation(), checkpoint=path)
    refused(cli("evaluate"), "fold0.ckpt", "trust=their_nets")
    refused(cli("export", path, "--out", "net.onnx", "--trust", "their"), "--trust their_nets")
    refused(cli("train", *COHORT, f"checkpoint={path}", "name=tuned"), "trust=their_nets")
    assert not forgotten.exists()
    assert (
        cli("export", path, "--out", "net.onnx", "--trust", "their_nets").status == 0 and forgotten.exists()
    )
    theirs = [beat.probability for beat in measure(deflation(), checkpoint=path, trust="their_nets").beats]
    del sys.modules["their_nets"]
    exported = [beat.probability for beat in measure(deflation(), checkpoint="net.onnx").beats]
    assert exported == pytest.approx(theirs, abs=1e-4) and "their_nets" not in sys.modules


@pytest.mark.parametrize(
    "target", ["os.mkdir", "their_nets.mkdir", "their_nets.Path.mkdir", "torch.nn.functional.torch.load"]
)
@pytest.mark.parametrize("is_nested", [False, True])
def test_trust_in_a_module_does_not_let_a_checkpoint_call_anything_else(home, trained, target, is_nested):
    model, node = load_checkpoint(trained[0]), {"_target_": target, "_args_": [str(home / "ran")]}
    node = model.network["node"] | {"width": node} if is_nested else node
    save_checkpoint(replace(model, network=model.network | {"node": node}), home / "changed.ckpt")
    with pytest.raises(KorotkoffError, match=r"trust|cannot be imported"):
        measure(deflation(), checkpoint=home / "changed.ckpt", trust="their_nets")
    assert not (home / "ran").exists()


def test_their_config_is_enough_to_evaluate_to_fine_tune_and_for_a_final_model(cli, home, trained, forgotten):
    assert "Net has not beaten" in cli("evaluate", "--config-dir", "conf").stdout.replace(
        "is worse than, and ", ""
    ).replace(",", "")
    assert "3 × 28 × 9" in (home / "results/default/report.html").read_text()
    outcome = cli("train", *own(f"checkpoint={trained[0]}", "name=tuned", "model.framing.window_s=0.5"))
    assert "model.framing.window_s=0.5 has no effect" in outcome.stderr
    assert load_checkpoint(home / "checkpoints/tuned/fold0.ckpt").run["model.schedule.learning_rate"] == 0.002
    assert cli("train", *own("model=theirs", "fold=final")).status == 0
    assert "`Net` network" in (home / "checkpoints/default/model_card.md").read_text()


def test_tensorboard_has_the_settings_the_best_scores_and_the_layers(home, trained):
    folder = home / "logs/default/fold0"
    assert OmegaConf.load(folder / "hparams.yaml")["model.network.width"] == 3
    events = EventAccumulator(str(folder)).Reload()
    assert events.Scalars("best/loss")[0].value == pytest.approx(load_checkpoint(trained[0]).history["loss"])
    assert (
        "| body.0 | Conv2d | 3 × 28 × 9 | 78 |"
        in events.Tensors("layers/text_summary")[0].tensor_proto.string_val[0].decode()
    )
    assert b"model.network.width" in events.PluginTagToContent("hparams")["_hparams_/session_start_info"]


def test_their_front_end_loss_optimiser_and_callback_all_take_part(cli, home):
    outcome = cli(
        "train",
        *own("model=theirs", "name=parts", "model.schedule.learning_rate=1"),
        "model.frontend={_target_:their_nets.Filters,in_channels:1,out_channels:8,kernel_size:50,stride:50}",
        *("model.loss._target_=their_nets.Spoilt", "model.loss.after=99"),
        "model.optimiser={_target_:torch.optim.SGD,lr:0.05,momentum:0.9}",
        "trainer.callbacks=[{_target_:their_nets.Count}]",
    )
    assert "learning_rate has no effect" in outcome.stderr, outcome.stderr
    assert sys.modules["their_nets"].Count.steps == [("SGD", 0.05)] * 6
    assert "_frontend.weight" in load_checkpoint(home / "checkpoints/parts/fold0.ckpt").state_dict
    assert (
        cli("export", "checkpoints/parts/fold0.ckpt", "--out", "parts.onnx", "--trust", "their_nets").status
        == 0
    )


@pytest.mark.parametrize(
    ("override", "phrase"),
    [
        ("model.network.outputs=2", "the shape (5, 2)"),
        ("model.network.depth=2", "unexpected keyword argument 'depth'"),
        ("model.network._target_=absent.Net", "No module named 'absent'"),
        ("model.frontend=waveform", "(5, 1, 2000)"),
        ("model.loss={_target_:their_nets.Spoilt,after:0}", "not finite"),
        ("model.loss={_target_:their_nets.Spoilt,after:2}", "not finite"),
        (
            "trainer.callbacks=[{_target_:lightning.pytorch.callbacks.EarlyStopping,monitor:val_loss}]",
            "Choose from validation/loss",
        ),
    ],
)
def test_a_faulty_part_gets_one_message_and_nothing_is_saved(cli, home, override, phrase):
    refused(cli("train", *own("model=theirs", "name=faulty", override)), phrase)
    assert not list(home.glob("checkpoints/faulty/f*"))


def test_a_network_that_comes_in_eval_mode_learns_after_a_resume(cli, home, trained):
    path, run = home / "checkpoints/eval/fold0.ckpt", own("model=theirs", "name=eval")
    run.append("model.network._target_=their_nets.pretrained")
    shutil.copy(train_and_keep_rounds(cli, path, *run)[1], path.with_suffix(".resume"))
    path.unlink()
    assert "resuming" in cli("train", *run).stderr and distance(path, trained[0]) == 0


def test_a_callback_may_stop_within_a_step_and_a_new_run_replaces_a_stale_dealing(cli, home):
    (table := home / "checkpoints/halt/subject_folds.csv").parent.mkdir(parents=True)
    table.write_text("subject,fold\ngone,0\n")
    run = own("model=theirs", "name=halt", "trainer.accumulate_grad_batches=2")
    assert cli("train", *run, "trainer.callbacks=[{_target_:their_nets.Halt}]").status == 0
    assert len(pd.read_csv(table)) == 6


def test_a_last_sigmoid_is_pointed_out(monkeypatch):
    warnings = []
    monkeypatch.setattr(training.log, "warning", lambda text, *parts: warnings.append(text % parts))
    layers = ",".join(
        f"{{_target_:torch.nn.{n}}}" for n in ("Flatten", "LazyLinear,out_features:1", "Sigmoid")
    )
    training._try_parts(compose([f"model.network={{_target_:torch.nn.Sequential,_args_:[{layers}]}}"]), None)
    assert "ends in a Sigmoid" in warnings[0]


def test_fine_tuning_keeps_their_nodes_and_their_experiment_and_says_what_it_overrules(home):
    (home / "conf/experiment").mkdir()
    (home / "conf/experiment/tune.yaml").write_text(
        "# @package _global_\ncheckpoint: sequence\n"
        "model: {schedule: {epochs: 77}, framing: {window_s: 0.5}}\n"
    )
    settings = compose(
        ["--config-dir=conf", "experiment=tune", "model.loss={_target_:torch.nn.SoftMarginLoss}"]
    )
    assert (settings.model.name, settings.model.schedule.epochs) == ("sequence", 77)
    assert settings.model.loss == {"_target_": "torch.nn.SoftMarginLoss"}
    adopted = replace(
        settings.model, framing=replace(settings.model.framing, window_s=1.0, scaling="own-tap")
    )
    (warning,) = overruled(settings, adopted)
    assert warning.startswith("model.framing.window_s=0.5 has no effect")
    assert not list(overruled(replace(settings, given={}), adopted))


def test_an_exporter_that_fails_prints_nothing(home, capfd):
    node = {"_target_": "their_nets.Spectra", "in_features": 1001, "out_features": 1}
    model = Model(
        "spectra",
        {},
        Framing(),
        {"_target_": "torch.nn.Sequential", "_args_": [node, {"_target_": "torch.nn.Flatten"}]},
        "waveform",
    )
    assert isinstance(next(to_onnx(model, {})), Exception) and not capfd.readouterr().out


def test_each_point_of_a_sweep_gets_a_name_that_a_folder_can_have(cli, home, monkeypatch):
    names = []
    monkeypatch.setattr(training, "train", lambda settings: names.append(settings.name) or [])
    assert cli("train", "-m", f"name=a,{'b' * 250}", "seed=0,1").status == 0
    assert names[:2] == ["a_seed-0", "a_seed-1"] and len(set(names)) == 4 and len(names[3]) < 255


def test_accumulated_batches_make_the_steps_of_one_large_batch(home):
    run = [*COHORT, *STEADY, "trainer=plain", "model.schedule.shortcuts=false", "trainer.max_steps=2"]
    whole, halves, small = (
        korotkoff.train(
            *run,
            f"name=batch{size}-{count}",
            f"model.schedule.batch_size={size}",
            f"trainer.accumulate_grad_batches={count}",
        )[0]
        for size, count in ((16, 1), (8, 2), (8, 1))
    )
    assert distance(whole, halves) < 1e-4 < distance(whole, small)


@pytest.mark.parametrize(
    ("overrides", "phrase"),
    [
        (["model.schedule.epochs=3"], "model.schedule.min_steps sets the length at 150"),
        (["model.schedule.epochs=300"], None),
        (["model.schedule.epochs=3", "model.schedule.min_steps=0"], None),
        (["model.schedule.min_steps=0"], None),
        (["trainer.max_steps=900"], "trainer.max_steps has no effect"),
        (["data.read.sound=2"], "no file is read"),
    ],
)
def test_a_setting_with_no_effect_is_explained(overrides, phrase):
    warnings = [*idle_lengths(compose(overrides), 10), *idle_settings(compose(overrides))]
    assert [phrase in warning for warning in warnings] == ([True] if phrase else [])


def test_a_manifests_own_split_is_what_trains_and_what_is_tested(cli, home):
    cli("simulate", "study", "--subjects", 4, "--repeats", 1)
    table = pd.read_csv("study/manifest.csv").assign(split=["train", "test", "train", "test"])
    table.to_csv("study/manifest.csv", index=False)
    run = ["data.manifest=study/manifest.csv", "name=split", "model.sizes.kernels=[2,2,2]", *SHORT]
    assert "no one to validate on" in cli("train", *run).stderr
    subjects = load_checkpoint(home / "checkpoints/split/fold0.ckpt").subjects
    assert [subjects[side] for side in ("training", "validation", "test")] == [
        [*table["subject"][::2]],
        [],
        [*table["subject"][1::2]],
    ]
    assert set(korotkoff.evaluate("name=split").beats["subject"]) == set(subjects["test"])
    model = load_checkpoint(path := home / "checkpoints/split/fold0.ckpt")
    released = replace(model, run={key: value for key, value in model.run.items() if key != "marks"})
    save_checkpoint(
        replace(released, subjects=subjects | {"test": [*table["subject"]]}),
        home / "checkpoints/old" / path.name,
    )
    plan = plan_evaluation(compose(["name=old"], "evaluate"))
    assert len(plan.sources) == 4 and "ignored the split column" in plan.warnings[0]
    table.assign(split=["test", "test", "train", "train"]).to_csv("study/manifest.csv", index=False)
    refused(cli("train", *run, "fold=1"), "other fold or split columns")


def test_a_run_writes_its_dealing(home, trained):
    dealt = pd.read_csv(trained[0].with_name("subject_folds.csv"))
    assert dealt["subject"][dealt["fold"] == 0].tolist() == load_checkpoint(trained[0]).subjects["test"]
    assert (
        list(dealt) == list(pd.read_csv(REPOSITORY / "tests/formats/v1/subject_folds.csv"))
        and len(dealt) == 6
    )


def test_a_search_minimises_the_validation_loss(cli, home):
    pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
    search = [
        "-m",
        "hydra/sweeper=optuna",
        "hydra.sweeper.n_trials=2",
        "hydra.sweeper.n_jobs=1",
        "name=search",
    ]
    outcome = cli(
        "train", *own("model=theirs", *search, "model.schedule.learning_rate=tag(log,interval(1e-4,1e-2))")
    )
    trials = [load_checkpoint(path) for path in home.glob("checkpoints/search_learning_rate-*/fold0.ckpt")]
    best = min(trials, key=lambda trial: trial.history["loss"])
    found = OmegaConf.load(*home.glob("logs/multirun/*/optimization_results.yaml"))
    assert len(trials) == 2 and found.best_value == best.history["loss"]
    assert (
        f"came from: model.schedule.learning_rate={best.run['model.schedule.learning_rate']}"
        in outcome.stdout
    )
    assert not list(home.glob("results/search*"))


def test_a_search_that_a_config_starts_gives_one_message_for_a_fault(cli, home):
    pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
    (home / "conf/tuning").mkdir()
    (home / "conf/tuning/search.yaml").write_text(
        "# @package _global_\ndefaults: [{override /hydra/sweeper: optuna}]\n"
        "hydra: {mode: MULTIRUN, sweeper: {n_trials: 1, params: {model.network.outputs: 'choice(2,3)'}}}\n"
    )
    run = own("model=theirs", "+tuning=search", "name=unfit")
    refused(cli("train", *run), "Add that argument to its node")
    path = home / "conf/tuning/search.yaml"
    path.write_text(path.read_text().replace("model.network", "+model.network"))
    refused(cli("train", *run), "one logit a beat")


def test_the_papers_recipe_has_none_of_our_additions():
    model = compose(["experiment=paper"]).model
    assert (model.framing.scaling, model.schedule.shortcuts, model.sizes["dropout"]) == ("min-max", False, 0)
    assert not any(value for name, value in vars(model.augment).items() if name != "noise_db")


def test_a_config_gives_the_bundled_architecture():
    model, bundled = compose(["model=sequence-bundled"]).model, load_checkpoint(find_weights("sequence"))
    assert json.dumps(model.parts, sort_keys=True) == json.dumps(bundled.network, sort_keys=True)
    assert model.framing == bundled.build_model().framing
