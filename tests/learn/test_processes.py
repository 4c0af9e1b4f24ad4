"""What only real processes can show: kills, DDP, launchers and imports."""

import os
import shutil
import signal
import subprocess
import sys
import time

import pytest
from training_runs import FOUR_ROUNDS, LIVELY, STEADY, TINY, distance, same_weights, train_and_keep_rounds

import korotkoff
from korotkoff.bundled import find_weights
from korotkoff.network.checkpoint import load_checkpoint, load_tensors


def test_a_killed_run_resumes_to_the_weights_of_an_unbroken_one(cli, server, tmp_path):
    run = [*FOUR_ROUNDS, *LIVELY, f"root={tmp_path}", "data.folds=2", "fold=all"]
    folder = tmp_path / "checkpoints/default"
    process = server.Process(target=korotkoff.train, args=run)
    process.start()
    while not (folder / "fold1.resume").exists():
        assert process.is_alive()
        time.sleep(0.005)
    process.kill()
    process.join()
    assert process.exitcode == -signal.SIGKILL and not (folder / "fold1.ckpt").exists()
    finished = (folder / "fold0.ckpt").stat().st_mtime_ns

    assert "fold 1: resuming" in cli("train", *run).stderr
    assert (folder / "fold0.ckpt").stat().st_mtime_ns == finished
    assert sorted(path.name for path in folder.glob("fold*")) == ["fold0.ckpt", "fold1.ckpt"]
    (unbroken,) = korotkoff.train(*run, "name=unbroken", "fold=1")
    assert same_weights(folder / "fold1.ckpt", unbroken)
    assert load_checkpoint(folder / "fold1.ckpt").history == load_checkpoint(unbroken).history


def test_two_processes_finish_what_one_began_and_score_each_beat_once(cli, quick_spawn, tmp_path):
    uneven = ["data.simulated.subjects=9", "data.validation_share=0.5"]  # three recordings, two processes
    run = [*FOUR_ROUNDS, *STEADY, *uneven, f"root={tmp_path}", "trainer.precision=32-true"]
    path = tmp_path / "checkpoints/default/fold0.ckpt"
    killed = train_and_keep_rounds(cli, path, *run)
    unbroken = path.rename(tmp_path / "unbroken.ckpt")
    shutil.rmtree(tmp_path / "logs")
    shutil.copy(killed[2], path.with_suffix(".resume"))  # a layer is frozen after this
    outcome = cli("train", *run, "trainer=ddp", "trainer.accelerator=cpu")
    assert f"Trained: {path}" in outcome.stdout and "shared among 2" in outcome.stderr
    assert len(list((tmp_path / "logs/default/fold0").glob("events*"))) == 1
    assert load_checkpoint(path).history == pytest.approx(load_checkpoint(unbroken).history, abs=1e-3)
    assert load_checkpoint(path).history["kept_round"] > 2
    assert distance(path, unbroken) < 1e-4


def test_two_processes_train_batch_normalisation_and_hand_back_an_error_whole(quick_spawn, tmp_path):
    layers = ["AvgPool2d,kernel_size:8", "BatchNorm2d,num_features:1", "Flatten", "LazyLinear,out_features:1"]
    nodes = ",".join(f"{{_target_:torch.nn.{layer}}}" for layer in layers)
    run = [*FOUR_ROUNDS, f"root={tmp_path}", "trainer=ddp", "trainer.accelerator=cpu"]
    run.append(f"model.network={{_target_:torch.nn.Sequential,_args_:[{nodes}]}}")
    (folder := tmp_path / "kept/last.ckpt").mkdir(parents=True)  # so the first round cannot be saved there
    saving = f"_target_:lightning.pytorch.callbacks.ModelCheckpoint,dirpath:'{folder.parent}',filename:last"
    with pytest.raises(korotkoff.KorotkoffError) as caught:
        korotkoff.train(*run, f"trainer.callbacks=[{{{saving},enable_version_counter:false}}]")
    assert caught.value.where == str(folder) and caught.value.remedy
    stored = load_tensors(tmp_path / "checkpoints/default/fold0.resume", "")["state_dict"]
    assert stored["model.network.1.num_batches_tracked"] == 3


def test_folds_side_by_side_get_the_weights_of_folds_in_turn(quick_spawn, tmp_path):
    run = [*TINY, *LIVELY, f"root={tmp_path}", "fold=all", "trainer=cpu"]
    paths = korotkoff.train(*run, "trainer.folds_at_once=2")
    assert paths == sorted(tmp_path.glob("checkpoints/default/*.ckpt")) and len(paths) == 3
    assert distance(paths[2], *korotkoff.train(*run, "name=alone", "fold=2")) < 1e-4


def test_a_submitit_job_is_shown_its_log_and_trains(cli, tmp_path):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    outcome = cli("train", "-m", *TINY, f"root={tmp_path}", "fold=1", "hydra/launcher=submitit_local")
    path = tmp_path / "checkpoints/default/fold1.ckpt"
    assert f"Their logs are in {tmp_path / 'logs/multirun'}" in outcome.stderr
    assert "fold 1: training" in outcome.stderr and f"Trained: {path}" in outcome.stdout and path.exists()


@pytest.mark.parametrize(("executor", "status"), [("slurm", 0), ("", 143)])
def test_sigterm_stops_training_unless_submitit_will_requeue_it(cli, tmp_path, monkeypatch, executor, status):
    monkeypatch.setenv("SUBMITIT_EXECUTOR", executor)
    monkeypatch.setattr(
        "korotkoff.learn.module.freeze_early_layers", lambda *_: os.kill(os.getpid(), signal.SIGTERM)
    )
    assert cli("train", *TINY, f"root={tmp_path}", "model.schedule.min_steps=2").status == status
    assert (tmp_path / "checkpoints/default/fold0.ckpt").exists() == (status == 0)


IMPORTS = """
import sys
from korotkoff.cli import app

def run(*arguments):
    app(list(arguments), standalone_mode=False)

run("--help")
assert "numpy" not in sys.modules
run("simulate", ".", "--subjects", "1", "--repeats", "1")
run("inspect", "sim0-001_1.csv")
run("beats", "sim0-001_1.csv")
run("variation", "beats.csv")
run("agreement", "readings.csv")
run("qkd-model")
run("measure", "sim0-001_1.csv", "--report", "page.html")
assert "torch" not in sys.modules
run("measure", "sim0-001_1.csv", "--checkpoint", sys.argv[1])
assert "torch" in sys.modules and "lightning" not in sys.modules
"""


def test_commands_import_only_what_they_need(tmp_path):
    (tmp_path / "beats.csv").write_text("subject,beat,label,predicted\na,0,0,0\na,1,1,1\na,2,0,1\n")
    (tmp_path / "readings.csv").write_text("subject,sbp,dbp,sbp_reference,dbp_reference\na,120,80,122,78\n")
    command = [sys.executable, "-c", IMPORTS, shutil.copy(find_weights("sequence"), tmp_path / "own.ckpt")]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_a_reading_leaves_no_telemetry_behind(tmp_path):
    homes = dict.fromkeys(
        ("HOME", "XDG_CACHE_HOME", "XDG_DATA_HOME", "XDG_CONFIG_HOME", "TMPDIR"), str(tmp_path)
    )
    kept = {name: value for name, value in os.environ.items() if not name.startswith("ORT_") and name != "CI"}
    script = (
        "from korotkoff import measure; from korotkoff.simulate.deflation import simulate_deflation;"
        "assert measure(simulate_deflation(1).recording).method == 'auscultatory'"
    )
    subprocess.run([sys.executable, "-c", script], env=kept | homes, check=True)
    assert not list(tmp_path.rglob("*"))


def test_ctrl_c_says_how_to_resume(cli, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("korotkoff.learn.module.freeze_early_layers", interrupt)
    outcome = cli("train", *TINY, f"root={tmp_path}")
    assert outcome.status == 130 and "same command again to resume" in outcome.stderr
