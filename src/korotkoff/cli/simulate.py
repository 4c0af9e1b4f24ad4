"""`korotkoff simulate`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from korotkoff.cli.common import JsonFlag, print_json, with_outputs
from korotkoff.errors import KorotkoffError
from korotkoff.io.result_set import ResultSet

if TYPE_CHECKING:
    from korotkoff.simulate.render import Simulated


class Protocol(StrEnum):
    deflation = "deflation"
    static = "static"
    breathing = "breathing"
    exercise = "exercise"


def _write_subject(
    recordings_of: Callable[[int], Iterator[Simulated]], folder: Path, number: int
) -> list[dict[str, object]]:
    """Write one subject's recordings, and return their rows of the manifest."""
    from korotkoff.io.write import write_recording

    rows: list[dict[str, object]] = []
    for simulated in recordings_of(number):
        write_recording(simulated.recording, folder / f"{simulated.name}.csv")
        rows.append({"file": f"{simulated.name}.csv", **simulated.columns, "data": "simulated"})
    return rows


@with_outputs
def command(
    outputs: ResultSet,
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where the recordings and manifest.csv go.")],
    protocol: Annotated[Protocol, typer.Option(help="The study to simulate.")] = Protocol.deflation,
    subjects: Annotated[int | None, typer.Option(min=1, help="Default: as many as in the paper.")] = None,
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same files.")] = 0,
    repeats: Annotated[int | None, typer.Option(min=1, help="Deflations per subject. Default: 3.")] = None,
    condition: Annotated[
        str | None, typer.Option(help="A hard case of the deflation, such as fibrillation, gap or mixed.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Write simulated recordings and their manifest."""
    from importlib import import_module

    import pandas as pd

    from korotkoff.parallel import map_on_cores
    from korotkoff.progress import track

    extras = {name: value for name, value in (("repeats", repeats), ("condition", condition)) if value}
    if extras and protocol is not Protocol.deflation:
        raise KorotkoffError(f"--{next(iter(extras))} applies only to --protocol deflation", "Leave it out")
    manifest = folder / "manifest.csv"
    outputs.claim_folder(folder, manifest.name)

    study = import_module(f"korotkoff.simulate.{protocol.value}")
    numbers = range(1, (subjects or study.DEFAULT_SUBJECTS) + 1)
    write = partial(
        _write_subject, partial(study.subject_recordings, seed=seed, **extras), outputs.staging_folder(folder)
    )
    rows = []
    for made in track(map_on_cores(write, numbers), "Simulating", len(numbers)):
        for row in made:
            outputs.stage(folder / str(row["file"]))
        rows += made
    outputs.write_table(pd.DataFrame(rows), manifest)
    outputs.commit()
    if as_json:
        print_json(manifest, {"recordings": len(rows), "data": "simulated"})
    else:
        print(f"Wrote {len(rows)} simulated recordings and {manifest}")
