"""`korotkoff evaluate`."""

from __future__ import annotations

import typer

from korotkoff.cli.common import HYDRA_COMMAND

SETTINGS = HYDRA_COMMAND


def command(context: typer.Context) -> None:
    """Score a run's folds and write its report. Takes Hydra overrides, such as name=RUN."""
    from korotkoff.learn.entry import run_evaluation

    run_evaluation(context.args)
