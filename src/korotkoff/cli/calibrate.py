"""`korotkoff calibrate`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from korotkoff.bundled import bundled_name
from korotkoff.cli.common import (
    CheckpointOption,
    JsonFlag,
    TrustOption,
    print_json,
    with_outputs,
    with_read_options,
)
from korotkoff.cli.readings import DbpPhaseOption
from korotkoff.errors import located
from korotkoff.io.options import ReadOptions
from korotkoff.io.output import json_text, to_plain
from korotkoff.io.result_set import ResultSet


@with_outputs
@with_read_options
def command(
    outputs: ResultSet,
    manifest: Annotated[Path, typer.Option(help="Recordings with their reference sbp and dbp.")],
    out: Annotated[Path, typer.Option(help="The file to write, for `measure --calibration`.")],
    options: ReadOptions,
    checkpoint: CheckpointOption = None,
    trust: TrustOption = None,
    dbp_phase: DbpPhaseOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Calibrate the 90 % intervals on your own cohort. Use subjects that the model was not trained on."""
    from korotkoff.io.tables.manifest import read_manifest
    from korotkoff.learn.dataset import kind_of, manifest_sources
    from korotkoff.learn.leaks import checkpoint_of, warn_of_seen
    from korotkoff.pressure.calibration import stored_form
    from korotkoff.pressure.detectors import load_detector
    from korotkoff.pressure.fit_calibration import calibrate
    from korotkoff.progress import track

    outputs.reads(manifest)
    outputs.claim(out)
    detector = load_detector(checkpoint, trust)
    rows = read_manifest(manifest, options, required=("subject", "sbp", "dbp"))
    sources = manifest_sources(rows)
    kind = kind_of(sources)
    outputs.reads(*(file for row in rows for file in row.files))
    outputs.uses(detector)
    if checkpoint and not bundled_name(checkpoint) and (model := checkpoint_of(checkpoint)):
        warn_of_seen(model, sources, "the model")
    references = ((row.read(), row.subject, row.sbp or 0, row.dbp or 0) for row in track(rows, "Measuring"))
    with located(manifest):
        calibration = calibrate(references, detector, kind.stored, dbp_phase)
    # A calibration is passed round, and the recordings' names may be people's.
    outputs.write(
        out, json_text(stored_form(calibration) | {"made_by": outputs.origin.to_plain(names=False)})
    )
    outputs.commit()
    if as_json:
        print_json(out, to_plain(calibration) | {"made_by": outputs.origin.to_plain()})
    else:
        methods = " and ".join(sorted({key.partition("_")[0] for key in calibration.bounds}))
        print(kind.titled(f"Calibrated {methods} intervals on {calibration.subjects} subjects") + f": {out}")
