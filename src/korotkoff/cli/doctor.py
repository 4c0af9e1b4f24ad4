"""`korotkoff doctor`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated

import typer

from korotkoff.cli.common import JsonFlag, print_json

if TYPE_CHECKING:
    from korotkoff.learn.doctor import Checkup, StepCheck

DISAGREES_STATUS = 1


def _verdict(step: StepCheck) -> str:
    if step.failure:
        return f"FAILED: {step.failure}"
    return (
        f"{'agrees' if step.agrees else 'DISAGREES'} with plain fp32 on the CPU: the loss is "
        f"{step.loss_error:.2%} away, the gradient {step.gradient_error:.2%}, "
        f"and the two updates have a cosine of {step.update_likeness:.3f}"
    )


def _show(checkup: Checkup) -> None:
    print("Versions")
    for name, version in checkup.versions.items():
        print(f"  {name:<11} {version or 'none'}")
    if checkup.torchaudio_fault:
        print(
            f"  torchaudio, which only model.frontend=mel needs, does not load: {checkup.torchaudio_fault}."
        )
    print(f"Devices\n  cpu: {checkup.system}, {checkup.threads} thread(s)")
    for gpu in checkup.gpus:
        print(
            f"  cuda:{gpu.index}: {gpu.name}, "
            + (f"not usable: {gpu.obstacle}." if gpu.obstacle else "works")
        )
    if checkup.apple_gpu:
        print("  mps: Apple GPU")
    elif not checkup.gpus:
        print("  No GPU was found.")
    print("Training would choose")
    for step in checkup.steps:
        print(
            f"  model={step.network}: {step.device}, {step.precision}, {'tuned' if step.tuned else 'plain'}"
        )
        print(f"    One step on constructed beats {_verdict(step)}.")
    if not checkup.agrees:
        print("Do not train like this. Check trainer=plain, then trainer=cpu, and use the first that agrees.")


def command(
    overrides: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[KEY=VALUE]...", help="As for train, such as trainer=plain.", show_default=False
        ),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Show the versions and devices, and check one training step against the CPU's result."""
    from korotkoff.learn.doctor import examine

    checkup = examine(overrides or [])
    if as_json:
        print_json(None, checkup)
    else:
        _show(checkup)
    if not checkup.agrees:
        raise SystemExit(DISAGREES_STATUS)
