"""`korotkoff export`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from korotkoff.cli.common import JsonFlag, TrustOption, print_json, with_outputs
from korotkoff.errors import KorotkoffError
from korotkoff.io.output import to_plain
from korotkoff.io.result_set import ResultSet


@with_outputs
def command(
    outputs: ResultSet,
    checkpoint: Annotated[
        str, typer.Argument(metavar="CHECKPOINT", help="A .ckpt file, a run's folder, sequence or pan2017.")
    ],
    out: Annotated[Path, typer.Option(help="The .onnx file to write.")],
    calibration: Annotated[
        Path | None, typer.Option(help="From `korotkoff calibrate`. Default: the one beside the checkpoint.")
    ] = None,
    trust: TrustOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Write a model as one ONNX file, which measures without torch."""
    if out.suffix.lower() != ".onnx" or out.is_dir():
        raise KorotkoffError("is not the name of an ONNX file", "Give --out a name that ends in .onnx", out)
    from korotkoff.pressure.export import export_model

    outputs.reads(checkpoint, calibration)
    exported = export_model(checkpoint, outputs.stage(out), calibration, trust)
    outputs.commit()
    if as_json:
        print_json(out, to_plain(exported) | {"made_by": outputs.origin.to_plain()})
        return
    print(f"Exported {exported.network} ({exported.size_bytes / 1e6:.1f} MB): {out}")
    print(f"  It matches its checkpoint within {exported.largest_difference:.1g} on a simulated deflation.")
    if exported.calibration_data:
        print(f"  It carries intervals calibrated on {exported.calibration_data} recordings.")
    else:
        print("  It carries no calibration. Make one with `korotkoff calibrate`, then add --calibration.")
