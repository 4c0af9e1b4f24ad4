"""A fold that was killed after any round carries on rightly, whatever the hardware has become."""

import shutil
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from training_runs import FOUR_ROUNDS, STEADY, distance, refused, train_and_keep_rounds

from korotkoff.learn import callbacks, datamodule, module
from korotkoff.learn import train as training
from korotkoff.learn.callbacks import stored_plan
from korotkoff.learn.config import compose
from korotkoff.learn.optimiser import StepSchedule, plan_rounds
from korotkoff.network.checkpoint import load_checkpoint

V1 = Path(__file__).parents[1] / "formats/v1"
SHORT = [*FOUR_ROUNDS, *STEADY, "trainer.accelerator=cpu", "trainer.precision=32-true"]
RUN = [*SHORT, "model.schedule.shortcuts=false"]  # so that every layer has moments, whose layout matters
PLAIN = {"tuned": False}


@pytest.fixture(scope="module", autouse=True)
def no_pictures():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(callbacks, "confusion_picture", lambda counts: torch.zeros(2, 2, 3))
        yield


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    return tmp_path_factory.mktemp("resuming")


def fold0(root, name):
    return root / "checkpoints" / name / "fold0.ckpt"


def resumed(settings, killed, name, **trainer):
    settings = replace(settings, name=name, trainer=replace(settings.trainer, **trainer))
    path = fold0(Path(settings.root), name)
    path.parent.mkdir(parents=True)
    shutil.copy(killed, path.with_suffix(".resume"))
    assert training.train(settings) == [path] and not path.with_suffix(".resume").exists()
    return path


@pytest.fixture(scope="module")
def tuned(cli, root):
    run = [*RUN, f"root={root}", "name=tuned"]
    return compose(run), train_and_keep_rounds(cli, fold0(root, "tuned"), *run)


@pytest.mark.parametrize("after", [1, 2, 3])
@pytest.mark.parametrize(
    ("change", "most"),
    [({}, 0), (PLAIN, 1e-3), ({"precision": "bf16-mixed"}, 0.25)],
    ids=["same", "plain", "bf16"],
)
def test_a_kill_at_any_round_ends_where_an_unbroken_run_does(root, tuned, after, change, most):
    settings, killed = tuned
    path = resumed(settings, killed[after], f"tuned-{after}-{most}", **change)
    assert load_checkpoint(path).history["kept_round"] == 4
    ours, unbroken = (load_checkpoint(each).state_dict for each in (path, fold0(root, "tuned")))
    at_kill = torch.load(killed[after])["state_dict"]
    for name, weights in unbroken.items():
        if weights.dim() > 1:  # each layer's miss, against the way that it had still to go
            way = (weights - at_kill[f"model.network.{name}"]).norm()
            assert (ours[name] - weights).norm() / way <= most


def test_shortcuts_freeze_layers_in_turn_and_resume_at_any_round(cli, root):
    run = [*SHORT, f"root={root}", "name=plain", "trainer.tuned=false"]
    killed = train_and_keep_rounds(cli, fold0(root, "plain"), *run)
    settings = compose(run)
    for after in killed:
        assert distance(resumed(settings, killed[after], f"plain-{after}"), fold0(root, "plain")) == 0
    assert distance(resumed(settings, killed[1], "plain-tuned", tuned=True), fold0(root, "plain")) < 1e-4
    end, rounds = load_checkpoint(fold0(root, "plain")), [torch.load(killed[n])["state_dict"] for n in killed]
    assert end.history["kept_round"] == 4
    for layer, is_final in ((0, [True, True, True]), (3, [False, False, True]), (6, [False, False, False])):
        name = f"convolutions.{layer}.weight"
        assert [
            torch.equal(each[f"model.network.{name}"], end.state_dict[name]) for each in rounds
        ] == is_final


def test_one_process_carries_on_the_steps_of_two(cli, root, monkeypatch):
    run = [*RUN, f"root={root}", "name=two"]
    with monkeypatch.context() as patch:
        patch.setattr(
            datamodule, "plan_rounds", lambda *_: StepSchedule(rounds=4, round_steps=3, step_batches=2)
        )
        killed = train_and_keep_rounds(cli, fold0(root, "two"), *run)
    settings = compose(run)
    for after in (1, 2, 3):
        assert distance(resumed(settings, killed[after], f"two-{after}"), fold0(root, "two")) == 0


def test_patience_counts_across_a_kill(cli, root):
    run = [*RUN, f"root={root}", "name=flat", "model.schedule.learning_rate=0", "model.schedule.patience=2"]
    killed = train_and_keep_rounds(cli, fold0(root, "flat"), *run)
    as_released = torch.load(killed[2])
    del as_released["format_version"], as_released["plan"]
    as_released["callbacks"] = {"KeepBest": as_released["callbacks"]["KeepBest"]}
    torch.save(as_released, root / "as_released.resume")
    ends = [
        resumed(compose(run), path, f"flat-{path.stem}") for path in (killed[2], root / "as_released.resume")
    ]
    for path in (fold0(root, "flat"), *ends):
        history = load_checkpoint(path).history
        assert (history["kept_round"], history["rounds"]) == (1, 3)


@pytest.mark.parametrize("stored", ["unversioned.resume", "fold0.resume"])
def test_a_stored_half_trained_fold_finishes_its_own_schedule(root, monkeypatch, stored):
    """Both files were saved after round 2 of 4, the first by version 0.1.0. Never regenerate them."""
    rates = []
    monkeypatch.setattr(
        module.BeatModule,
        "on_before_optimizer_step",
        lambda _, adam: rates.append(adam.param_groups[0]["lr"]),
    )
    path = resumed(compose([*FOUR_ROUNDS, f"root={root}"]), V1 / stored, stored, **PLAIN)
    assert load_checkpoint(path).history["rounds"] == 4
    assert load_checkpoint(path).run["model.schedule.shortcuts"] is False  # it goes on as it began
    assert rates == pytest.approx([0.003 * (1 - (step + 0.5) / 12) / 0.85 for step in range(6, 12)])


@pytest.mark.parametrize(("began_with", "done"), [(1, 3), (2, 1), (4, 1), (8, 2)])
def test_the_plan_of_a_file_from_the_first_release_is_recovered(tmp_path, began_with, done):
    settings = compose([])
    plan = plan_rounds(settings, 250, began_with)
    share = (done * plan.round_steps + 0.5) / plan.steps
    groups = [{"lr": 0.003 * min(share / 0.15, (1 - share) / 0.85)}]
    saved = {
        "epoch": done - 1,
        "global_step": done * plan.round_steps,
        "optimizer_states": [{"param_groups": groups}],
    }
    torch.save(saved, tmp_path / "fold0.resume")
    found = stored_plan(tmp_path / "fold0.resume", settings, 250, 3)
    assert (found.rounds, found.round_steps) == (plan.rounds, plan.round_steps)


def test_a_checkpoint_that_was_not_written_is_not_reported(cli, root, monkeypatch):
    monkeypatch.setattr(training.KeepBest, "on_train_end", lambda *_: None)
    outcome = cli("train", *RUN, f"root={root}", "name=lost", "trainer.max_steps=1")
    refused(outcome, "without writing fold0.ckpt")
    assert "Trained" not in outcome.stdout


def test_a_resume_file_from_a_later_release_is_left_alone(cli, root, tuned):
    path = fold0(root, "later").with_suffix(".resume")
    path.parent.mkdir()
    torch.save(torch.load(tuned[1][1]) | {"format_version": 2}, path)
    refused(cli("train", *RUN, f"root={root}", "name=later"), "fold0.resume", "Upgrade")
    assert path.exists()


def test_fp16_gradients_are_unscaled_before_they_are_clipped(root, tuned, monkeypatch):
    """A GPU's gradient scaler, here on the CPU in fp32, must change nothing."""
    from lightning.pytorch.plugins import MixedPrecision

    class Scaled(MixedPrecision):
        def autocast_context_manager(self):
            return torch.autocast("cpu", enabled=False)

    def trainer_with_scaler(plugins, precision, **options):
        return trainer(plugins=[*plugins, Scaled("16-mixed", "cpu", torch.amp.GradScaler("cpu"))], **options)

    trainer, (settings, killed) = training.Trainer, tuned
    monkeypatch.setattr(training, "Trainer", trainer_with_scaler)
    assert distance(resumed(settings, killed[2], "scaled"), fold0(root, "tuned")) < 1e-5
