"""Compose the Hydra configs in `conf/` into Settings, and explain a mistyped override."""

from __future__ import annotations

import argparse
import os
import re
import shlex
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import is_dataclass, make_dataclass, replace
from difflib import get_close_matches
from pathlib import Path
from typing import Any, cast, get_type_hints

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from korotkoff.bundled import find_weights, shipped_folder
from korotkoff.errors import KorotkoffError
from korotkoff.learn.settings import Settings
from korotkoff.network.targets import targets_in

SEE_HELP = "Run with --help for the usual overrides, or with --cfg job for every key"
HELP = {
    "train": """\
Usage: korotkoff train [KEY=VALUE]...        (or: python train.py [KEY=VALUE]...)

Train a network to tell Korotkoff beats from other beats. If it is stopped, the
same command carries on.

The usual overrides:
  fold=3                   The fold to train, from 0. fold=all trains every fold;
                           fold=final trains one model from all the subjects.
  name=RUN                 Write to checkpoints/RUN and logs/RUN (default: default).
  root=DIR                 Put those folders under DIR (default: here).
  data.manifest=FILE       Your recordings: a table of file, subject, repeat, sbp
                           and dbp. Without it, a simulated cohort is used.
  data.folds=5             The number of folds (default: 10).
  model=sequence           The network: pan2017, the paper's (default), or sequence.
  checkpoint=sequence      Fine-tune: start from bundled weights, or from a file.
  experiment=quick         A preset: quick fine-tunes for 30 steps; demo takes a few
                           minutes; smoke only checks that everything runs.
  experiment=paper         Pan 2017 as written, with none of our additions.
  model.schedule.epochs=3  Train for three epochs, or for model.schedule.min_steps
                           if a small cohort's three are fewer steps than that.
  trainer=cpu              The hardware: auto (default), cpu, gpu, mps, ddp or plain.

Examples:
  korotkoff train experiment=demo
  korotkoff train name=mine data.manifest=study.csv data.folds=5 fold=all
  korotkoff train name=mine data.manifest=study.csv fold=final
  korotkoff train name=tuned data.manifest=study.csv checkpoint=sequence fold=all
  korotkoff train --config-dir my_conf model=my_network fold=all
  korotkoff train -m fold=0,1,2 hydra/launcher=cluster

Options:
  -m, --multirun    Run once for each value in a list, such as seed=1,2,3.
  --config-dir DIR  Also look in DIR for configs, such as DIR/model/NAME.yaml.
  --cfg job         Print every key with its value, and train nothing.
  -h, --help        Print this page.
""",
    "evaluate": """\
Usage: korotkoff evaluate [KEY=VALUE]...     (or: python evaluate.py [KEY=VALUE]...)

Score each trained fold on the subjects that it held out, and write a report.

The usual overrides:
  name=RUN             The run to score. The results go to results/RUN.
  root=DIR             The folder that holds checkpoints/ and results/ (default: here).
  checkpoint=sequence  Score every recording with one detector instead: sequence,
                       pan2017, energy, a run's folder or a file.
  data.manifest=FILE   Score these recordings, in place of the run's own.
  out=NAME             Write to results/NAME, as for another cohort.
  by=[sex,age]         Also give the scores of each group, by the manifest's columns.
  explain=true         Show which bands and times the network listens to.
  trust=MODULE         Let the checkpoints import their network from your module.
  dbp_phase=4          Read DBP at phase 4 or 5.
  data.folds=5         With checkpoint=, the groups of subjects behind the intervals.
  data.read.sound=2    A channel option, as `korotkoff measure` takes them.
  data.workers=2       The number of processes that read recordings.
  example=RECORDING    The recording to draw in the report.
  figures.format=pdf   Save the figures as png (default), pdf or svg. For print, add
                       figures.width=single, figures.dpi=600 or paper_points=false.
  experiment=demo      The preset that the run was trained with.
  trainer=cpu          The hardware: auto (default), cpu, gpu or mps.

Examples:
  korotkoff evaluate experiment=demo
  korotkoff evaluate name=mine
  korotkoff evaluate name=bundled checkpoint=sequence data.manifest=study.csv

Options:
  -m, --multirun  Run once for each value in a list, such as name=a,b.
  --cfg job       Print every key with its value, and score nothing.
  -h, --help      Print this page.
""",
}
HYDRA_OPTIONS = (
    *("--help", "--hydra-help", "--version", "--cfg", "--resolve", "--package", "--run", "--multirun"),
    *(
        "--shell-completion",
        "--config-path",
        "--config-name",
        "--config-dir",
        "--experimental-rerun",
        "--info",
    ),
)
OTHER_WORDS = {
    "lr": "model.schedule.learning_rate",
    "batch": "model.schedule.batch_size",
    "gpus": "trainer.devices",
    "device": "trainer.accelerator",
    "output": "root",
    "run": "name",
}


def keys_of(config: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    for name, value in config.items():
        yield f"{prefix}{name}"
        if isinstance(value, Mapping):
            yield from keys_of(value, f"{prefix}{name}.")


def _closest(key: str, keys: Collection[str]) -> str | None:
    """By the last word first, as people leave out or mistake the group; then by the whole key."""
    key = key.replace("-", "_").lower()
    by_last_word = {name.rpartition(".")[2]: name for name in sorted(keys, key=lambda name: -name.count("."))}
    by_last_word, last_word = OTHER_WORDS | by_last_word, key.rpartition(".")[2]
    if "." in key and (close := get_close_matches(key, keys, 1, 0.9)):
        return close[0]
    if close := get_close_matches(last_word, by_last_word, 1, 0.75):
        return by_last_word[close[0]]
    return next(iter(get_close_matches(key, keys, 1, 0.75)), None)


def _remedy(key: str, value: str, keys: Collection[str]) -> str:
    meant = _closest(key, keys)
    return f"Did you mean {meant}={shlex.quote(value) if value else '...'}? {SEE_HELP}" if meant else SEE_HELP


def is_foreign_option(argument: str) -> bool:
    name = argument.partition("=")[0]
    return name.startswith("--") and not any(option.startswith(name) for option in HYDRA_OPTIONS)


def find_mistake(arguments: Sequence[str], keys: Collection[str]) -> KorotkoffError | None:
    """The first argument that is neither one of Hydra's options nor an override of one of `keys`."""
    for before, argument, after in zip(["", *arguments], arguments, [*arguments[1:], ""], strict=False):
        key, is_override, value = argument.partition("=")
        if is_foreign_option(argument):
            value = value or ("" if after.startswith("-") or "=" in after else after)
            cause = f"there is no option {key}, as settings are written KEY=VALUE"
            return KorotkoffError(cause, _remedy(key[2:], value, keys))
        if key.startswith(("-", "+", "~", "hydra")) or (before.startswith("-") and not is_override):
            continue
        if not is_override:
            is_table = argument.lower().endswith((".csv", ".tsv", ".xlsx"))
            remedy = _remedy("manifest", argument, keys) if is_table else _remedy(key, "", keys)
            return KorotkoffError(f"{argument} is not of the form KEY=VALUE", remedy)
        if key not in keys and not NODE_KEYS.match(key):
            return KorotkoffError(f"there is no setting {key}", _remedy(key, value, keys))
    return None


NAMES_OF_OURS = ("pan2017", "sequence", "energy")
NODE_KEYS = re.compile(r"model\.(network|frontend|loss|optimiser)\.")
TEXT_KEYS = re.compile(
    r"name|root|out|checkpoint|example|room_noise|data\.(manifest|cache|read\.(cuff|sound|time))"
)


def _typed(kind: type, values: dict[str, Any], prefix: str = "") -> Any:
    """`values` as a frozen dataclass. OmegaConf checks a level at a time, as it cannot merge frozen ones."""
    types = get_type_hints(kind)
    if unknown := [name for name in values if name not in types]:
        raise KorotkoffError(f"there is no setting {prefix}{unknown[0]}", SEE_HELP)
    checked = {}
    for name, value in values.items():
        if is_dataclass(types[name]) and isinstance(value, dict):
            checked[name] = _typed(types[name], value, f"{prefix}{name}.")
            continue
        try:
            schema = OmegaConf.structured(make_dataclass("Setting", [(name, types[name])]))
            checked[name] = getattr(OmegaConf.to_object(OmegaConf.merge(schema, {name: value})), name)
        except OmegaConfBaseException as error:
            raise KorotkoffError(f"{prefix}{name}: {str(error).splitlines()[0]}", SEE_HELP) from error
    return kind(**checked)


def _listed(value: object) -> object:
    return [] if value is None else value if isinstance(value, list) else [value]


def to_settings(
    config: DictConfig, given: Mapping[str, str] | None = None, folders: Sequence[str] = ()
) -> Settings:
    """Type a config. What its own nodes name is trusted, and so is what the models in `folders` name."""
    values = cast(dict[str, Any], OmegaConf.to_container(config, resolve=True))
    model, trainer = values["model"], values["trainer"]
    if isinstance(trainer.get("callbacks"), dict):  # one node, or several by name
        nodes = trainer["callbacks"]
        trainer["callbacks"] = [nodes] if "_target_" in nodes else [each for each in nodes.values() if each]
    if isinstance(node := model.get("network"), dict):
        if model["name"] in NAMES_OF_OURS:  # inherited from the config that it starts from
            model["name"] = str(node.get("_target_", "")).rpartition(".")[2]
        model["sizes"] = {}
    named = [model.get("network"), model.get("frontend"), *(nodes for _, nodes in _own_models(folders))]
    values["trust"] = [*cast(list, _listed(values.get("trust"))), *dict.fromkeys(targets_in(named))]
    values["by"] = _listed(values.get("by"))
    return replace(_typed(Settings, values), given=dict(given or {}))


def _own_models(folders: Sequence[str]) -> Iterator[tuple[str, list[Any]]]:
    """List the names of the models in the user's folders of configs, with their network and front end."""
    for path in (path for folder in folders for path in sorted(Path(folder).glob("model/*.yaml"))):
        with suppress(Exception):  # Hydra reports the faults of a config that is used
            content = cast(dict, OmegaConf.to_container(OmegaConf.load(path)))
            yield path.stem, [content.get("network"), content.get("frontend")]


def as_text(value: str) -> str:
    """`value` in Hydra's quotes."""
    escaped = re.sub(r"(\\*)('|$)", lambda found: 2 * found[1] + (found[2] and "\\'"), value)
    return f"'{escaped}'"


def quoted(argument: str, is_sweep: bool) -> str:
    """Paths and names stay text: Hydra's grammar refuses spaces and accents, and reads 007 as 7."""
    key, _, value = argument.partition("=")
    if NODE_KEYS.match(key):  # the default config has null there, and Hydra would ask for a plus
        return f"++{argument}"
    if (
        not TEXT_KEYS.fullmatch(key)
        or value in ("", "null")
        or value[0] in "'\""
        or (is_sweep and "," in value)
    ):
        return argument
    return f"{key}={as_text(os.path.expanduser(value))}"  # noqa: PTH111 - Path would rewrite the rest


def compose_config(
    overrides: Sequence[str], config_name: str, with_hydra: bool = False, folders: Sequence[str] = ()
) -> DictConfig:
    """Compose overrides that are quoted already, and leave a caller's own use of Hydra as it was."""
    if folders:
        places = ",".join(as_text(f"file://{Path(folder).absolute()}") for folder in folders)
        overrides = [*overrides, f"hydra.searchpath=[{places}]"]
    callers = GlobalHydra.instance().hydra
    GlobalHydra.instance().clear()
    try:
        with hydra.initialize_config_dir(str(shipped_folder("conf")), version_base="1.3"):
            return hydra.compose(config_name, list(overrides), return_hydra_config=with_hydra)
    finally:
        GlobalHydra.instance().hydra = callers


def given_values(overrides: Sequence[str]) -> dict[str, str]:
    parts = (item.lstrip("+~").partition("=") for item in overrides)
    return {key: value for key, _, value in parts}


def known_keys(arguments: Sequence[str], config_name: str) -> set[str]:
    """The keys of the network that the arguments choose, or of every network if they choose none."""
    networks = [path.stem for path in (shipped_folder("conf") / "model").glob("*.yaml")]
    chosen = [name for name in networks if f"model={name}" in arguments]
    configs = (compose_config([f"model={name}"], config_name) for name in chosen or networks)
    return {
        "experiment",
        *(key for config in configs for key in keys_of(cast(dict, OmegaConf.to_container(config)))),
    }


@contextmanager
def hydra_in_our_words(arguments: Sequence[str], config_name: str) -> Iterator[None]:
    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        cause = " ".join(str(error).split("\n\nConfig search path")[0].split("\nSee http")[0].split())
        is_new_argument = NODE_KEYS.search(cause) and " To append" in cause
        cause = re.sub(r" To append to your config.*| (reference|object)_type=\S*", "", cause)
        mistake = find_mistake(arguments, known_keys(arguments, config_name))
        remedy = "Add that argument to its node, or put + before its key" if is_new_argument else SEE_HELP
        raise mistake or KorotkoffError(cause, remedy) from error


def config_folders(arguments: Sequence[str]) -> tuple[list[str], list[str]]:
    """Split a command line into the folder of its `--config-dir`, if any, and its other arguments."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
    parser.add_argument("--config-dir", "-cd", dest="folder")
    try:
        known, others = parser.parse_known_args(arguments)
    except argparse.ArgumentError as error:
        raise KorotkoffError(
            "--config-dir names no folder", "Give the one that holds model/NAME.yaml"
        ) from error
    if known.folder and not Path(known.folder).is_dir():
        raise KorotkoffError(
            "is not a folder", "Give --config-dir the one that holds model/NAME.yaml", known.folder
        )
    return [str(Path(known.folder).absolute())] if known.folder else [], others


def _config_for(parts: Mapping[str, Any], folders: Sequence[str]) -> str | None:
    """Find the model config whose schedule suits a checkpoint's network: ours by name, a user's by class."""
    if "node" not in parts:
        return parts["name"] if parts["name"] in NAMES_OF_OURS else None
    target = parts["node"].get("_target_")
    names = [
        name
        for name, (node, _) in _own_models(folders)
        if isinstance(node, dict) and node.get("_target_") == target
    ]
    return parts["name"] if parts["name"] in names else next(iter(names), None)


def training_settings(config: DictConfig, given: dict[str, str], folders: Sequence[str] = ()) -> Settings:
    """Type a config for training. Fine-tuning needs no `model=`, as the checkpoint names its network."""
    settings = to_settings(config, given, folders)
    if not settings.checkpoint or "model" in given or settings.model.network:
        return settings
    from korotkoff.network.checkpoint import load_checkpoint

    name = _config_for(load_checkpoint(find_weights(settings.checkpoint)).network, folders)
    if name and name != config.model.name:
        values = cast(dict, OmegaConf.to_container(config))
        changes = [f"++{key}={value or 'null'}" for key, value in given.items() if key.startswith("model.")]
        # Our presets' schedules are for pan2017. The user's own may be for this very checkpoint.
        if any(Path(folder, "experiment", f"{given.get('experiment')}.yaml").exists() for folder in folders):
            changes.append(f"experiment={given['experiment']}")
        theirs = compose_config([f"model={name}", *changes], "train", False, folders).model
        config = OmegaConf.create(values | {"model": OmegaConf.to_container(theirs)})
    return to_settings(config, given, folders)


def compose(overrides: Sequence[str] = (), config_name: str = "train") -> Settings:
    """Give the settings that a command line of these overrides would."""
    folders, overrides = config_folders(overrides)
    as_text = [quoted(item, False) for item in overrides]
    with hydra_in_our_words(overrides, config_name):
        config = compose_config(as_text, config_name, folders=folders)
        typed = training_settings if config_name == "train" else to_settings
        return typed(config, given_values(as_text), folders)
