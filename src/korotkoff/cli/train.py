"""`korotkoff train`."""

from __future__ import annotations

import typer

from korotkoff.cli.common import HYDRA_COMMAND

SETTINGS = HYDRA_COMMAND


def command(context: typer.Context) -> None:
    """Train folds of the cross-validation. Takes Hydra overrides, such as fold=3."""
    from korotkoff.learn.entry import run_training

    run_training(context.args)
