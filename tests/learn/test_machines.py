"""GPUs, clusters and Windows, as mocks and environment variables. None of this touches the real thing."""

import json
import os
import re
import subprocess
import sys
from types import SimpleNamespace

import pytest
import torch
from training_runs import TINY, refused

from korotkoff import KorotkoffError
from korotkoff.learn import doctor, entry
from korotkoff.learn import train as training
from korotkoff.learn.cluster import Launch, check_launch, find_launch, parallelism
from korotkoff.learn.config import compose, compose_config
from korotkoff.learn.optimiser import make_optimiser
from korotkoff.network import hardware
from korotkoff.network.hardware import Hardware, choose_devices, choose_hardware

PASCAL, TURING, AMPERE = (6, 1), (7, 5), (8, 6)
BATCH_SCRIPT = {"SLURM_NTASKS": "4", "SLURM_PROCID": "0", "SLURM_NNODES": "1", "SLURM_JOB_ID": "7"}
SRUN = BATCH_SCRIPT | {"SLURM_STEP_ID": "0", "SLURM_STEP_NUM_TASKS": "4", "SLURM_LOCALID": "0"}


@pytest.fixture
def environment(monkeypatch):
    """A copy that a test and the code may change freely."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith(("SLURM", "CUDA"))}
    monkeypatch.setattr(os, "environ", kept)
    return kept


@pytest.fixture
def install(monkeypatch, caplog):
    """Fit the machine with cards of these compute capabilities, and a torch with kernels from `oldest` on."""

    def fit_cards(*cards, oldest=TURING):
        def run_kernels(index):
            if cards[index] < oldest:
                raise RuntimeError("CUDA error: no kernel image is available\nand much more")

        monkeypatch.setattr(hardware, "_run_kernels", run_kernels)
        monkeypatch.setattr(hardware, "_ask_driver", lambda fields: [])
        monkeypatch.setattr(torch.cuda, "is_available", lambda: bool(cards))
        monkeypatch.setattr(torch.cuda, "device_count", lambda: len(cards))
        monkeypatch.setattr(torch.cuda, "get_device_name", lambda index: f"Card {index}")
        monkeypatch.setattr(torch.cuda, "get_device_capability", lambda index: cards[index])
        monkeypatch.setattr(torch.cuda, "set_device", lambda index: None)

    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: False)
    monkeypatch.setattr(torch.cpu, "get_capabilities", dict)
    monkeypatch.setattr(hardware.log, "handlers", [caplog.handler])
    yield fit_cards
    torch.backends.cudnn.allow_tf32 = True


def wishes(**changes):
    return SimpleNamespace(
        **{"accelerator": "auto", "devices": 1, "precision": "auto", "tuned": True} | changes
    )


@pytest.mark.parametrize(
    ("cards", "asked", "chosen"),
    [
        ([], {}, "cpu, 32-true"),
        ([], {"precision": "16-mixed"}, "cpu, bf16-mixed"),
        ([AMPERE], {}, "cuda:0 Card 0, bf16-mixed"),
        ([TURING], {}, "cuda:0 Card 0, 16-mixed"),
        ([PASCAL], {}, "cpu, 32-true"),
        ([PASCAL, AMPERE], {}, "cuda:1 Card 1, bf16-mixed"),
        ([AMPERE, TURING, AMPERE], {"devices": 2}, "cuda:0 Card 0 and cuda:1 Card 1, 16-mixed"),
        ([AMPERE], {"accelerator": "cpu"}, "cpu, 32-true"),
    ],
)
def test_the_path_follows_the_hardware(install, cards, asked, chosen):
    install(*cards)
    assert str(choose_hardware(wishes(**asked), True)) == chosen


def test_other_processors_get_16_bits_where_they_have_them(install, monkeypatch):
    install()
    monkeypatch.setattr(torch.cpu, "get_capabilities", lambda: {"avx512_bf16": True})
    assert [str(choose_hardware(wishes(), gains)) for gains in (True, False)] == [
        "cpu, bf16-mixed",
        "cpu, 32-true",
    ]
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    assert str(choose_hardware(wishes(), True)) == "mps, 16-mixed"


def test_the_papers_card_is_explained_and_works_in_fp32_with_the_right_build(install, caplog):
    install(PASCAL)
    choose_hardware(wishes(), True)
    assert "Card 0 is not used" in caplog.text and "6.1" in caplog.text and "cu126" in caplog.text
    with pytest.raises(KorotkoffError, match="cu126"):
        choose_hardware(wishes(accelerator="cuda"), True)
    install(PASCAL, oldest=(5, 0))
    assert str(choose_hardware(wishes(), True)) == "cuda:0 Card 0, 32-true"


@pytest.mark.parametrize(
    ("build", "answer", "hidden", "phrases"),
    [
        (None, "RTX 4090, 580.65.06, 8.9", False, ["without CUDA", "cu130"]),
        (None, "GTX 1060, 580.65.06, 6.1", False, ["without CUDA", "cu126"]),
        ("13.0", "RTX 4090, 550.54, 8.9", False, ["driver 550.54", "cu126"]),
        ("12.6", "RTX 3090, 470.10, 8.6", False, ["Update the driver"]),
        ("13.0", "RTX 4090, 580.65.06, 8.9", True, ["CUDA_VISIBLE_DEVICES"]),
    ],
)
def test_a_card_that_torch_does_not_see_is_explained(
    monkeypatch, environment, build, answer, hidden, phrases
):
    monkeypatch.setattr(subprocess, "run", lambda *_, **__: SimpleNamespace(stdout=f"{answer}\n"))
    monkeypatch.setattr(torch.version, "cuda", build)
    environment.update({"CUDA_VISIBLE_DEVICES": ""} if hidden else {})
    (card,) = hardware.unseen_gpus()
    assert card.name == answer.split(",")[0] and all(phrase in card.obstacle for phrase in phrases)


def test_plain_is_fp32_on_ampere_and_keeps_the_foreach_optimiser(install):
    install(AMPERE)
    settings = compose(["trainer=plain"])
    chosen = choose_hardware(settings.trainer, True)
    assert not torch.backends.cudnn.allow_tf32
    defaults = make_optimiser(torch.nn.Linear(1, 1), settings.model, chosen).defaults
    assert (defaults["fused"], defaults["foreach"]) == (None, None)  # torch then takes foreach on a GPU


@pytest.mark.parametrize(
    ("folds", "at_once", "used"), [(10, None, [0, 2, 3]), (2, None, [0, 2]), (10, 1, [0])]
)
def test_each_gpu_that_works_gets_a_fold(install, folds, at_once, used):
    install(AMPERE, PASCAL, TURING, AMPERE)
    devices = choose_devices(wishes(), True, folds, at_once)
    assert [gpu.index for place in devices for gpu in place.gpus] == used
    assert [place.precision for place in devices] == ["bf16-mixed", "16-mixed", "bf16-mixed"][: len(used)]
    assert parallelism(compose([]).trainer, devices[-1])["devices"] == used[-1:]


def test_fold_all_spreads_over_the_gpus_unasked(install, monkeypatch, tmp_path):
    install(AMPERE, AMPERE)
    calls = []
    monkeypatch.setattr(training, "load_examples", lambda *_: [])
    monkeypatch.setattr(
        training, "train_side_by_side", lambda _, folds, devices: calls.append((folds, len(devices)))
    )
    training.train(compose([*TINY, f"root={tmp_path}", "fold=all"]))
    assert calls == [([0, 1, 2], 2)]


@pytest.mark.parametrize(
    ("name", "precision"),
    [
        ("GeForce GTX 1660 Ti", "32-true"),
        ("NVIDIA T600", "32-true"),
        ("Tesla T4", "16-mixed"),
        ("RTX 2060", "16-mixed"),
    ],
)
def test_cards_without_tensor_cores_train_in_32_bits(name, precision):
    assert hardware.fastest_precision("cuda", [hardware.Gpu(0, name, TURING, None)]) == precision


def test_the_commands_for_another_build_remove_the_old_one_first(install, caplog):
    install(PASCAL)
    choose_hardware(wishes(), True)
    first, second = re.findall("`(.*?)`", caplog.messages[0])
    assert first.endswith("-m pip uninstall -y torch torchaudio") and sys.executable in first
    assert second.endswith("-m pip install torch --index-url https://download.pytorch.org/whl/cu126")


def test_a_step_on_the_cpu_asks_nothing_of_a_gpu(monkeypatch):
    def busy(*_):
        raise RuntimeError("CUDA error: all CUDA-capable devices are busy or unavailable")

    monkeypatch.setattr(torch.accelerator, "current_accelerator", lambda **_: torch.device("cuda"))
    monkeypatch.setattr(torch.accelerator, "current_stream", busy)
    layer = torch.nn.Linear(1, 1)
    before = layer.weight.item()
    layer(torch.ones(1)).backward()
    make_optimiser(layer, compose([]).model, Hardware()).step()
    assert layer.weight.item() != before


def test_tasks_bound_to_a_gpu_each_get_one_message(cli, install, environment, tmp_path):
    install(AMPERE)
    environment.update(SRUN, SLURM_STEP_NUM_TASKS="2", SLURM_NTASKS="2")
    refused(
        cli("train", *TINY, f"root={tmp_path}", "trainer.devices=2"),
        "--gpus-per-node=2",
        "keep trainer.devices=2",
    )


def test_windows_joins_gpus_with_gloo(monkeypatch, environment):
    trainer = compose(["trainer=ddp"]).trainer
    monkeypatch.setattr(torch.distributed, "is_nccl_available", lambda: True)
    for system, backend in (("linux", "nccl"), ("win32", "gloo")):
        monkeypatch.setattr(sys, "platform", system)
        assert parallelism(trainer, Hardware("cuda"))["strategy"].process_group_backend == backend


def test_a_batch_script_that_starts_one_of_four_tasks_trains_as_one(cli, environment, tmp_path):
    environment.update(BATCH_SCRIPT, SLURM_NTASKS_PER_NODE="4")
    assert "Trained: " in cli("train", *TINY, f"root={tmp_path}", "trainer.max_steps=1").stdout


@pytest.mark.parametrize(
    ("variables", "launch"),
    [
        (SRUN, Launch("srun", 0, 0, 4, 1)),
        (SRUN | {"SLURM_STEP_NUM_TASKS": "1"}, None),
        (SRUN | {"SLURM_PTY_PORT": "4000"}, None),
        (SRUN | {"SLURM_PROCID": "3", "SLURM_LOCALID": "1", "SLURM_NNODES": "2"}, Launch("srun", 3, 1, 4, 2)),
        (BATCH_SCRIPT | {"WORLD_SIZE": "2", "RANK": "1", "LOCAL_RANK": "1"}, Launch("torchrun", 1, 1, 2, 1)),
    ],
)
def test_launched_processes_are_told_from_lone_ones(environment, variables, launch):
    environment.update(variables)
    assert find_launch() == launch


def test_the_advice_for_srun_can_be_followed(environment):
    environment.update(SRUN)
    with pytest.raises(KorotkoffError) as refusal:
        check_launch(compose([]).trainer, find_launch())
    trainer = compose([word.rstrip(",") for word in refusal.value.remedy.split() if "=" in word]).trainer
    check_launch(trainer, find_launch())
    (cluster,) = parallelism(trainer, Hardware())["plugins"]
    cluster.validate_settings(trainer.devices, trainer.num_nodes)
    assert cluster.world_size() == trainer.devices == 4


@pytest.mark.parametrize("launcher", ["submitit_slurm", "cluster"])
def test_a_cluster_launcher_does_not_train_on_the_login_node(cli, tmp_path, launcher):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    refused(cli("train", *TINY, f"root={tmp_path}", f"hydra/launcher={launcher}"), "login node", "-m")
    assert not list(tmp_path.iterdir())
    preset = compose_config(["hydra/launcher=cluster"], "train", with_hydra=True).hydra.launcher
    assert preset.gpus_per_node == 1 and preset.max_num_timeout > 0


@pytest.mark.parametrize(
    ("parents", "dealt"), [("all", ["0", "1", "0"]), ("5,2", ["5", "2", "5"]), ("", [""] * 3)]
)
def test_local_jobs_are_dealt_the_gpus_that_their_parent_saw(install, environment, parents, dealt):
    install(AMPERE, AMPERE)
    for job, expected in enumerate(dealt):
        environment.update(
            {"SUBMITIT_EXECUTOR": "local", "CUDA_VISIBLE_DEVICES": "", entry.PARENTS_GPUS: parents}
        )
        entry.take_own_gpus(job, devices=1)
        assert environment["CUDA_VISIBLE_DEVICES"] == expected


def test_the_doctor_passes_this_machine(cli):
    outcome = cli("doctor", "--json")
    report = json.loads(outcome.stdout)
    assert outcome.status == 0 and report["agrees"] and report["versions"]["torch"] == torch.__version__
    assert [step["network"] for step in report["steps"]] == ["pan2017", "sequence"]


@pytest.mark.parametrize("fault", ["wrong numbers", "no kernel"])
def test_the_doctor_catches_a_device_that_misbehaves(cli, monkeypatch, fault):
    def lay_out(self, model):
        if self.tuned and fault == "no kernel":
            raise RuntimeError("no kernel image\nand much more")
        if self.tuned:
            next(model.parameters()).register_hook(lambda gradient: gradient.flip(0))

    monkeypatch.setattr(doctor.Hardware, "lay_out", lay_out)
    outcome = cli("doctor", "model=pan2017", "model.sizes.kernels=[8,8,8]", "trainer.precision=32-true")
    assert outcome.status == 1 and "trainer=plain" in outcome.stdout
    assert ("FAILED: no kernel image." if fault == "no kernel" else "DISAGREES") in outcome.stdout
