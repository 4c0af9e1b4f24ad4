"""`korotkoff label`."""

from __future__ import annotations

import logging
import threading
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from korotkoff.cli.common import TrustOption, lasting_imports, with_read_options
from korotkoff.errors import KorotkoffError
from korotkoff.io.options import ReadOptions

log = logging.getLogger(__name__)


@with_read_options
def command(
    options: ReadOptions,
    observer: Annotated[str, typer.Option(metavar="NAME", help="Who is listening.")],
    out: Annotated[Path, typer.Option(metavar="LABELS", help="The folder for every observer's table.")],
    folder: Annotated[
        Path | None, typer.Argument(metavar="[DIR]", help="A folder of recordings.", show_default=False)
    ] = None,
    manifest: Annotated[Path | None, typer.Option(help="Label the recordings that it lists.")] = None,
    subject_pattern: Annotated[
        str | None,
        typer.Option(help="Where a path names its subject, as in '{subject}_*', or a regular expression."),
    ] = None,
    left_out: Annotated[
        bool, typer.Option("--left-out", help="Open only the recordings that `merge` leaves out.")
    ] = False,
    assist: Annotated[
        bool, typer.Option("--assist", help="Show a model's marks, least sure first. This is not blind.")
    ] = False,
    checkpoint: Annotated[str | None, typer.Option(help="The model for --assist, as for `measure`.")] = None,
    trust: TrustOption = None,
    port: Annotated[
        int, typer.Option(min=0, max=65535, help="Default: any free one.", show_default=False)
    ] = 0,
    no_browser: Annotated[bool, typer.Option("--no-browser", help="Only print the address.")] = False,
) -> None:
    """Listen to recordings and mark their sounds on a local page.

    Every mark is saved at once in LABELS/NAME.csv. Stop with Ctrl-C; the same command carries on.
    """
    import webbrowser

    with lasting_imports():
        from korotkoff.labelling.assist import Assistant
        from korotkoff.labelling.recordings import folder_rows, manifest_rows
        from korotkoff.labelling.server import LabelServer
        from korotkoff.labelling.session import DONE, ERROR, open_session

    if folder and not manifest:
        rows = folder_rows(folder, options)
    elif manifest and not folder:
        rows = manifest_rows(manifest, options)
    else:
        raise KorotkoffError("a folder or a manifest is needed, but not both", "Give DIR or --manifest F")
    if checkpoint and not assist:
        raise KorotkoffError("--checkpoint is used only with --assist", "Add --assist, or leave it out")
    session = open_session(rows, observer, out, subject_pattern, left_out)
    server = LabelServer(session, port)
    print(server.address, flush=True)
    log.info("Open that address. Marks are saved at once in %s. Stop with Ctrl-C.", session.store.path)
    if assist:
        session.worklist.assistant = Assistant(checkpoint, trust)
    if not no_browser:
        threading.Thread(target=webbrowser.open, args=[server.address], daemon=True).start()
    with suppress(KeyboardInterrupt):
        server.run()
    counts = session.counts()
    log.info(
        "%d of %d are labelled%s.",
        sum(counts[status] for status in DONE),
        counts.total(),
        f", and {counts[ERROR]} cannot be read" if counts[ERROR] else "",
    )
