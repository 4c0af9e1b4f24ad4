import sys
from contextlib import nullcontext
from dataclasses import asdict, replace
from itertools import islice

import numpy as np
import pytest
import soundfile
import torch
from scipy import signal
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from korotkoff import KorotkoffError, Signal
from korotkoff.learn.augment import RoomNoise, augment_frames
from korotkoff.learn.config import compose
from korotkoff.learn.datamodule import Batch, BeatDataModule, Rank, Round, TrainingBatches, ValidationBatches
from korotkoff.learn.dataset import list_sources, load_examples
from korotkoff.learn.folds import Split
from korotkoff.learn.module import BeatModule
from korotkoff.learn.optimiser import MuonAdamW, StepSchedule, one_cycle, plan_rounds
from korotkoff.learn.pulse_cache import load_found
from korotkoff.learn.runs import settle_shortcuts
from korotkoff.network.frontends import Imager
from korotkoff.network.hardware import Hardware
from korotkoff.network.model import Model
from korotkoff.signals.sound.frames import DB_PER_UNIT, Framing, cut_beats, prepare_sound


@pytest.fixture(scope="module")
def sources():
    return list_sources(compose(["data.simulated.subjects=5", "data.simulated.repeats=1"]).data)


@pytest.fixture(scope="module")
def examples(sources, tmp_path_factory):
    return load_examples(sources, Framing(), tmp_path_factory.mktemp("cache"), 1)


def images_of(samples, rate_hz, beat_s, framing):
    sounds = cut_beats(prepare_sound(Signal(samples, rate_hz)), np.array(beat_s), framing)
    frames, floors = torch.tensor(sounds.frames(2000))[None], torch.tensor(sounds.floor)[None]
    return Imager(framing)(frames, floors)[0].numpy(), sounds


def test_an_image_is_scipys_spectrogram_less_two_steps_and_nyquist():
    noise = np.random.default_rng(0).normal(size=8000)
    images, sounds = images_of(noise, 2000, [2.0], Framing(scaling="min-max"))
    power = signal.spectrogram(
        sounds.frames(2000)[0], window="hamming", nperseg=120, noverlap=104, detrend=False, mode="magnitude"
    )[2]
    expected = np.log(power.T[2:, :60])
    assert images.shape == (1, 116, 60)
    np.testing.assert_allclose(images[0], (expected - expected.min()) / np.ptp(expected), atol=5e-3)


@pytest.mark.parametrize(("rate_hz", "gain"), [(2000, 1.0), (4410, 1e-4), (44100, 3e4)])
def test_a_tone_burst_lands_in_its_pixel_at_any_rate_and_gain(rate_hz, gain):
    times_s = np.arange(6 * rate_hz) / rate_hz
    burst = 30 * np.sin(2 * np.pi * 200 * times_s) * np.exp(-0.5 * ((times_s - 2.9) / 0.01) ** 2)
    samples = gain * (100 + burst + np.random.default_rng(0).normal(size=len(times_s)))
    images, _ = images_of(samples, rate_hz, [1.0, 3.0, 5.0], Framing())
    step, frequency = np.unravel_index(images[1].argmax(), (116, 60))
    assert ((step + 2) * 16 + 60) / 2000 - 0.5 == pytest.approx(-0.1, abs=0.008)
    assert frequency == 200 / (2000 / 120)
    assert DB_PER_UNIT * np.median(images[0]) == pytest.approx(0, abs=1)


def test_the_network_is_the_papers():
    settings = compose().model
    network = Model(settings.name, settings.sizes, settings.framing).network
    ours = papers = torch.randn(2, 1, 116, 60)
    shapes = []
    for convolution in (layer for layer in network.convolutions if isinstance(layer, nn.Conv2d)):
        papers = nn.functional.max_pool2d(convolution(papers).relu(), 2)
        shapes.append(tuple(papers.shape[1:]))
    assert shapes == [(32, 56, 28), (32, 26, 12), (64, 11, 4)]
    assert torch.equal(network.convolutions(ours), papers)


def test_added_noise_raises_the_floor_by_what_it_adds():
    torch.manual_seed(0)
    _, sounds = images_of(np.random.default_rng(0).normal(size=40000), 2000, np.arange(2.0, 18), Framing())
    loud = replace(compose().model.augment, noise_chance=1, noise_db=20, click_chance=0)
    frames = torch.tensor(sounds.frames(2800))[None].expand(4, -1, -1)
    frames, floors = augment_frames(frames, torch.tensor(sounds.floor).expand(4, -1), loud, Framing())
    assert floors.mean() > 3 * sounds.floor.mean()
    medians = Imager(Framing())(frames, floors).flatten(1).median(1).values
    assert DB_PER_UNIT * medians.abs().max() < 1


def test_labels_include_both_bounds_and_nothing_else(examples):
    for example in examples:
        between = [example.dbp_mmhg <= mmhg <= example.sbp_mmhg for mmhg in example.cuff_mmhg]
        assert example.labels.tolist() == between
        assert 5 < sum(between) < len(between)


@pytest.mark.parametrize("whole", [False, True])
def test_processes_train_on_different_beats_and_validate_on_all(examples, whole):
    shares, cpu = [Rank(0, 2), Rank(1, 2)], torch.device("cpu")
    batches = TrainingBatches(examples, 2000, whole_deflations=whole, batch_size=1, seed=0)
    plan = StepSchedule(rounds=2, round_steps=batches.epoch_batches // 4, step_batches=2)
    rounds = [Round(batches, plan, share, cpu, lambda n=n: n) for share in shares for n in (0, 1)]
    seen = [int(place) for steps in rounds for (batch,) in steps for place in batch.positions.flatten()]
    assert len(seen) == len(set(seen)) > 100
    scored = [batch.positions[0] for share in shares for batch in ValidationBatches(examples, 2000, share)]
    assert sorted(torch.cat(scored).tolist()) == list(range(sum(len(e.labels) for e in examples)))


@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize(("began_with", "processes"), [(1, 2), (2, 1), (2, 3), (1, 4)])
def test_a_step_has_the_same_loss_however_many_processes_share_it(examples, whole, began_with, processes):
    batches = TrainingBatches(examples, 2000, whole_deflations=whole, batch_size=2, seed=0)

    def mean_over_processes(count):  # of a loss that differs for every beat
        steps = [next(batches.stream(3, began_with, Rank(rank, count))) for rank in range(count)]
        return sum(float((b.positions.sqrt() * b.weights).mean()) for step in steps for b in step) / count

    assert mean_over_processes(processes) == pytest.approx(mean_over_processes(began_with))


def test_an_epoch_with_shortcuts_draws_every_beat_near_an_end_and_weighs_the_rest_up(examples):
    labels = np.repeat([False, True, False], [9, 10, 6])
    near = {6, 7, 8, 9, 10, 11, 16, 17, 18, 19, 20, 21}
    one = [replace(examples[0], labels=labels)]
    batches = TrainingBatches(
        one, 2000, whole_deflations=False, batch_size=18, seed=0, spares_easy_beats=True
    )
    epochs = [batch for (batch,) in islice(batches.stream(), 200)]
    drawn, weights = (torch.cat([getattr(b, name) for b in epochs], 1) for name in ("positions", "weights"))
    assert batches.epoch_batches == 1 and all(near < set(epoch.tolist()) for epoch in drawn.T)
    totals = np.bincount(drawn.flatten(), weights.flatten())
    assert totals[list(near)].mean() == pytest.approx(totals.mean(), rel=0.01)
    assert totals == pytest.approx(totals.mean(), rel=0.25)


def test_muon_steps_as_torchs_does_and_leaves_other_weights_to_adamw():
    torch.manual_seed(0)
    ours = [torch.randn(4, 3, 2, 2), torch.randn(4)]
    torchs = [ours[0].flatten(1).clone(), ours[1].clone()]
    first = torchs[0].clone()
    optimisers = [
        MuonAdamW(ours, ours[:1], lr=0.01, weight_decay=0),
        torch.optim.Muon(torchs[:1], lr=0.16, momentum=0.8, weight_decay=0),
        torch.optim.AdamW(torchs[1:], lr=0.01, weight_decay=0),
    ]
    for _ in range(3):
        for mine, theirs in zip(ours, torchs, strict=True):
            mine.grad = torch.randn_like(mine)
            theirs.grad = mine.grad.view_as(theirs).clone()
        for optimiser in optimisers:
            optimiser.step()
    assert (ours[0].flatten(1) - torchs[0]).norm() < 0.05 * (first - torchs[0]).norm()  # torch's is in bf16
    assert torch.equal(ours[1], torchs[1])


def test_muon_finds_the_hidden_layers_when_a_config_names_it():
    layers = torch.nn.Sequential(*(torch.nn.Linear(*size) for size in ((3, 4), (4, 5), (5, 6), (6, 1))))
    assert [tuple(each.shape) for each in MuonAdamW(layers.parameters()).hidden] == [(5, 4)]


def test_steps_gathered_ahead_are_the_same_steps(examples):
    batches = TrainingBatches(examples, 2000, whole_deflations=False, batch_size=4, seed=0)
    here, ahead = (
        [
            batch.positions.tolist()
            for (batch,) in Round(batches, StepSchedule(2, 9, 1), Rank(), device, lambda: 1)
        ]
        for device in (torch.device("cpu"), torch.device("meta"))
    )
    assert here == ahead and len(here) == 9


@pytest.mark.parametrize("steps", [1, 2, 7, 250])
def test_the_learning_rate_rises_for_15_percent_of_the_steps_and_falls_to_zero(steps):
    optimiser = torch.optim.SGD([torch.zeros(1)], 0.003)
    schedule, rates = one_cycle(optimiser, steps), []
    for _ in range(steps):
        rates.append(optimiser.param_groups[0]["lr"])
        optimiser.step()
        schedule.step()
    assert rates == pytest.approx(np.interp((np.arange(steps) + 0.5) / steps, [0, 0.15, 1], [0, 0.003, 0]))


@pytest.fixture
def hum(tmp_path):
    """A room whose only sound is at 300 Hz, recorded at 8 kHz in stereo."""
    tone = 0.3 * np.sin(2 * np.pi * 300 * np.arange(32000) / 8000) * signal.get_window(("tukey", 0.01), 32000)
    soundfile.write(tmp_path / "room.wav", np.stack([tone, tone], 1), 8000)
    (tmp_path / "._room.wav").write_text("what macOS leaves")
    (tmp_path / "notes.txt").write_text("the clinic")
    return tmp_path


def test_room_noise_is_added_at_its_level_and_raises_the_floor_to_match(hum):
    torch.manual_seed(0)
    frames, floors = RoomNoise(str(hum), 0.25, Framing())(torch.zeros(400, 2, 2000), torch.zeros(400, 60))
    peaks = frames.abs().flatten(1).quantile(0.99, 1)
    noisy = peaks > 0
    assert noisy.float().mean() == pytest.approx(0.25, abs=0.05) and not floors[~noisy].any()
    levels_db = 20 * peaks[noisy].log10()
    assert (levels_db.min(), levels_db.max()) == pytest.approx((-35, -10), abs=1.5)
    assert (floors[noisy].argmax(1) == 300 / (2000 / 120)).all()
    # A tone of amplitude A under a Hamming window of N samples has the power (0.54 N A / 2)².
    assert floors[noisy, 18].numpy() == pytest.approx(
        (0.54 * 120 * peaks[noisy] / 2).square().numpy(), rel=0.1
    )


@pytest.mark.parametrize(
    ("samples", "phrase"), [(np.zeros(8000), "silent"), (np.sin(np.arange(900)), "0.5 s")]
)
def test_an_unusable_noise_file_is_named(hum, samples, phrase):
    soundfile.write(hum / "bad.wav", samples, 2000)
    with pytest.raises(KorotkoffError, match=rf"bad\.wav.*{phrase}"):
        RoomNoise(str(hum), 0.5, Framing())


@pytest.mark.parametrize("network", ["pan2017", "sequence"])
def test_a_step_neither_waits_for_its_device_nor_leaves_a_tensor_behind(examples, hum, network, monkeypatch):
    """The meta device has no values to wait for, and refuses to be mixed with the CPU's tensors."""
    monkeypatch.setattr(torch, "autocast", lambda *_, **__: nullcontext())  # which the meta device lacks
    settings = compose([f"model={network}", "model.augment.click_chance=0.5", f"room_noise={hum}"])
    settings = settle_shortcuts(settings, [])
    model = Model(network, settings.model.sizes, settings.model.framing)
    split = Split([examples[0].source.subject], [examples[1].source.subject], [])
    data = BeatDataModule.in_rounds(settings, examples, split, model.uses_context, 0)
    module = BeatModule(model, settings, Hardware(tuned=False), data, 0).to("meta")
    step = [Batch(*(tensor.to("meta") for tensor in batch)) for batch in next(data.batches.stream())]
    with OneDevice():
        module.training_step(step).backward()
        module.configure_gradient_clipping()
    assert all(weights.grad.is_meta for weights in module.parameters())


class OneDevice(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        tensors = [each for each in tree_leaves((args, kwargs)) if torch.is_tensor(each) and each.dim()]
        assert len({tensor.device for tensor in tensors}) < 2, function
        return function(*args, **(kwargs or {}))


def test_a_damaged_cache_is_rebuilt_and_a_whole_one_reused(sources, examples, tmp_path):
    load_examples(sources[:3], Framing(), tmp_path, 1)
    cut, flipped, whole = sorted(tmp_path.glob("*.npz"))
    cut.write_bytes(cut.read_bytes()[:100])
    flipped.write_bytes(flipped.read_bytes()[:9000] + b"oops" + flipped.read_bytes()[9004:])
    written = whole.stat().st_mtime_ns
    for again, example in zip(load_examples(sources[:3], Framing(), tmp_path, 1), examples, strict=False):
        np.testing.assert_array_equal(again.sounds.samples, example.sounds.samples)
    assert whole.stat().st_mtime_ns == written


def test_a_large_cohorts_sound_stays_in_the_cache_and_gives_the_same_frames(
    sources, examples, tmp_path, monkeypatch
):
    monkeypatch.setattr("korotkoff.learn.dataset.SOUND_IN_MEMORY_BYTES", examples[0].sounds.samples.nbytes)
    for _ in ("built", "loaded"):
        first, second = load_examples(sources[:2], Framing(), tmp_path, 1)
        assert hasattr(first.sounds, "samples") and not hasattr(second.sounds, "samples")
        np.testing.assert_array_equal(second.sounds.frames(2800), examples[1].sounds.frames(2800))
    second.sounds.path.unlink()
    with pytest.raises(KorotkoffError, match="removed or changed"):
        second.sounds.frames(2800)


def test_workers_make_what_one_process_makes(quick_spawn, sources, examples, tmp_path, monkeypatch):
    monkeypatch.setattr("korotkoff.parallel.JOBS_PER_WORKER", 1)
    for parallel, serial in zip(load_examples(sources, Framing(), tmp_path, 2), examples, strict=True):
        np.testing.assert_array_equal(parallel.sounds.samples, serial.sounds.samples)


def test_only_the_mel_front_end_needs_torchaudio(monkeypatch):
    for name in ("torchaudio", "torchaudio.transforms", "torchaudio.functional"):
        monkeypatch.setitem(sys.modules, name, None)
    assert Imager(Framing())(torch.ones(1, 1, 2000), torch.ones(1, 60)).shape == (1, 1, 116, 60)
    with pytest.raises(KorotkoffError, match="--no-deps torchaudio"):
        Imager(Framing(), is_mel=True)


def test_a_mel_image_is_torchaudios():
    from torchaudio.transforms import MelSpectrogram

    frames = torch.randn(1, 3, 2000, generator=torch.Generator().manual_seed(0))
    mel = MelSpectrogram(2000, 120, hop_length=16, n_mels=40, window_fn=torch.hamming_window, center=False)
    level = mel(frames[0]).transpose(1, 2)[:, 2:].log10()
    low, high = level.amin((1, 2), keepdim=True), level.amax((1, 2), keepdim=True)
    ours = Imager(Framing(scaling="min-max"), is_mel=True)(frames, torch.ones(1, 60))[0]
    np.testing.assert_allclose(ours, (level - low) / (high - low), atol=1e-4)


def test_muon_leaves_the_weights_alone_on_a_step_that_the_scaler_skips():
    layer, scaler = nn.Linear(4, 4), torch.amp.GradScaler("cpu")
    optimiser = MuonAdamW(layer.parameters(), [layer.weight], lr=0.01, fused=True)
    for factor, moves in ((1.0, True), (torch.inf, False), (1.0, True)):
        before = layer.weight.clone(), optimiser.state[layer.weight].get("exp_avg", torch.zeros(4, 4)).clone()
        optimiser.zero_grad()
        scaler.scale(factor * layer(torch.ones(4)).sum()).backward()
        scaler.step(optimiser)
        scaler.update()
        after = layer.weight, optimiser.state[layer.weight]["exp_avg"]
        assert [not torch.equal(*pair) for pair in zip(before, after, strict=True)] == [moves, moves]


def test_a_cached_recording_is_the_one_that_was_read(sources, tmp_path):
    fresh = sources[0].read_with_pulses(tmp_path)
    cached = load_found(*tmp_path.glob("pulses/*.npz"))
    np.testing.assert_equal(
        [asdict(cached[0]), cached[1], asdict(cached[2])], [asdict(fresh[0]), fresh[1], asdict(fresh[2])]
    )
    assert len(cached[2].time_s) > 20


@pytest.mark.parametrize("text", ["007", "Müller lab/a, b (1).csv", "it's", r"C:\data\m.csv", "true"])
def test_paths_reach_the_settings_as_typed(text):
    assert compose([f"data.manifest={text}"]).data.manifest == text


def test_presets_compose():
    assert compose(["data=newcastle"]).data.read.cuff_offset == -100
    assert compose(["experiment=smoke"], "evaluate").data.folds == 10
    assert compose(["experiment=weights", "model=sequence"]).name == "weights-sequence"
    assert compose(["experiment=demo", "trainer=ddp"]).trainer.devices == 2


@pytest.mark.parametrize(
    ("shortcuts", "plans"),
    [
        ("false", {10: (15, 10), 256: (4, 64), 2560: (4, 640), 25600: (4, 6400)}),
        ("true", {5: (15, 10), 135: (2, 75), 1350: (2, 675)}),
    ],
)
def test_a_larger_cohort_is_not_validated_more_often(shortcuts, plans):
    settings = compose([f"model.schedule.shortcuts={shortcuts}"])
    for epoch_steps, plan in plans.items():
        assert plan_rounds(settings, epoch_steps) == StepSchedule(*plan, step_batches=1)
