"""Explain each setting that the user gave and that has no effect, so that an ablation cannot mislead."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import asdict
from typing import cast

from omegaconf import OmegaConf

from korotkoff.bundled import shipped_folder
from korotkoff.learn.runs import flatten
from korotkoff.learn.settings import ModelSettings, Settings

IMAGE_KEYS = tuple(f"model.framing.{name}" for name in ("hop_samples", "skipped_steps", "bands", "scaling"))


def _given(settings: Settings, *prefixes: str) -> list[str]:
    return sorted(key for key in settings.given if any(f"{key}.".startswith(f"{p}.") for p in prefixes))


def idle_settings(settings: Settings) -> Iterator[str]:
    """Explain the keys that another setting leaves unused."""
    model, manifest = settings.model, settings.data.manifest
    optimiser = model.optimiser or {}
    reasons = (
        (manifest, ("data.simulated",), "data.manifest takes the place of the simulated cohort"),
        (not manifest, ("data.read",), "the cohort is simulated, so no file is read"),
        (not settings.room_noise, ("room_noise_chance",), "no room_noise folder is given"),
        (model.network, ("model.sizes",), "your own network gets only the arguments in model.network"),
        (optimiser, ("model.schedule.weight_decay",), "your own optimiser takes its own from its node"),
        ("lr" in optimiser, ("model.schedule.learning_rate",), "model.optimiser has an lr of its own"),
        (
            model.frontend not in ("stft", "mel"),
            (*IMAGE_KEYS, "model.augment.contrast"),
            "it shapes our images, and this front end starts from the waveform",
        ),
        (not model.augment.noise_chance, ("model.augment.noise_db",), "model.augment.noise_chance is 0"),
    )
    for applies, prefixes, reason in reasons:
        for key in _given(settings, *prefixes) if applies else ():
            yield f"{key} has no effect, as {reason}"


def idle_lengths(settings: Settings, epoch_batches: int) -> Iterator[str]:
    """Explain the keys for the length of training that lose to another, in a cohort of this size."""
    schedule, trainer = settings.model.schedule, settings.trainer
    epoch_steps = max(epoch_batches // trainer.processes // trainer.accumulate_grad_batches, 1)
    floors = {
        "model.schedule.epochs": schedule.epochs * epoch_steps,
        "model.schedule.min_steps": schedule.min_steps,
    }
    caps = {
        "trainer.max_epochs": trainer.max_epochs and trainer.max_epochs * epoch_steps,
        "trainer.max_steps": trainer.max_steps,
    }
    steps = floors | {key: value for key, value in caps.items() if value}
    longest = max(floors, key=steps.__getitem__)
    winner = min([longest, *(key for key in caps if key in steps)], key=steps.__getitem__)
    for key in _given(settings, *steps):
        if key.endswith("min_steps") and steps[key] <= epoch_steps:  # lowered so that whole epochs count
            continue
        if steps[key] != steps[winner] and winner not in settings.given:
            how = "Set it to 0 to train for whole epochs" if winner.endswith("min_steps") else "Change that"
            yield (
                f"{key} has no effect: it comes to {steps[key]} steps, and {winner} sets the length at "
                f"{steps[winner]}. {how}"
            )
        elif steps[key] != steps[winner] and steps[key] > epoch_steps:  # a smaller floor is meant to give way
            yield f"{key} has no effect, as {winner} sets the length at {steps[winner]} steps"


def overruled(settings: Settings, adopted: ModelSettings) -> Iterator[str]:
    """Explain the keys of the network and its images that a starting checkpoint overrules."""
    asked, used = (flatten("model", asdict(model)) for model in (settings.model, adopted))
    path, given = (
        shipped_folder("conf") / "model" / f"{settings.model.name}.yaml",
        settings.given.keys() - {"model"},
    )
    is_chosen = not {"model", "experiment"}.isdisjoint(settings.given)  # or else we chose the config
    is_ours = not settings.model.network and path.exists()
    ours = flatten("model", cast(dict, OmegaConf.to_container(OmegaConf.load(path)))) if is_ours else {}
    for key, value in asked.items():
        is_given = any(f"{key}.".startswith(f"{g}.") or g.startswith(f"{key}.") for g in given)
        is_in_config = is_chosen and (key not in ours or ours[key] != value)
        if used.get(key) != value and (is_given or is_in_config):
            yield (
                f"{key}={value} has no effect: fine-tuning keeps the checkpoint's, which is {used.get(key)}. "
                "To change it, train without checkpoint="
            )
