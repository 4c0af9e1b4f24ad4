"""What every command shares: channel options, JSON lines, tables for people, and errors."""

from __future__ import annotations

import dataclasses
import functools
import gc
import inspect
import json
import logging
import os
import shlex
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_type_hints

import typer

from korotkoff.errors import KorotkoffError, located, needing_full_install, within_memory
from korotkoff.io.options import ReadOptions
from korotkoff.io.origin import Origin, short_names
from korotkoff.io.output import to_plain
from korotkoff.io.result_set import ResultSet
from korotkoff.progress import log_to_stderr
from korotkoff.report.figure_style import FigureStyle

BAD_INPUT_STATUS = 2
_FILES_SHOWN = 5
HYDRA_COMMAND = {  # every argument, --help too, goes to Hydra
    "context_settings": {"allow_extra_args": True, "ignore_unknown_options": True},
    "add_help_option": False,
}
Item = TypeVar("Item")
Result = TypeVar("Result")


def file_or_folder(text: str) -> Path:
    """Parse an output's name. A last slash, which a Path would drop, makes the folder."""
    if str(text).endswith(("/", os.sep)):
        try:
            Path(text).mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise typer.BadParameter(f"the folder {text} cannot be made ({error.strerror})") from error
    return Path(text)


JsonFlag = Annotated[bool, typer.Option("--json", help="Print one JSON object a line, one per input.")]
CheckpointOption = Annotated[
    str | None,
    typer.Option(help="A .ckpt or .onnx file, a run's folder, or sequence (default), pan2017 or energy."),
]
TrustOption = Annotated[
    list[str] | None,
    typer.Option(metavar="MODULE", help="Let the checkpoint import its own network from this module."),
]
ReportOption = Annotated[
    Path | None,
    typer.Option(
        metavar="OUT",
        parser=file_or_folder,
        help="Write a page (.html) with its figures beside it, or only those (.pdf, .svg, .png).",
    ),
]
Files = Annotated[
    list[Path], typer.Argument(metavar="FILE...", help="Recordings, or folders of them.", show_default=False)
]
_FIGURE_OPTIONS = {
    "figure_format": Annotated[
        str | None,
        typer.Option(metavar="png|pdf|svg", help="The figures' format, where no file name decides."),
    ],
    "dpi": Annotated[int | None, typer.Option(metavar="N", help="The figures' resolution, such as 600.")],
    "figure_width": Annotated[
        str | None,
        typer.Option(metavar="single|double|MM", help="Fit the figures to a journal's column: 89 or 183 mm."),
    ],
}


def plain_errors(command: Callable[..., None]) -> Callable[..., None]:
    """Send the package's log to standard error, and end on bad input with one message and status 2."""

    @functools.wraps(command)
    def run(*args: Any, **kwargs: Any) -> None:
        log = logging.getLogger("korotkoff")
        before = log.level, log.propagate, log.handlers
        log_to_stderr()
        try:
            with needing_full_install("this command"), within_memory():
                command(*args, **kwargs)
        except KorotkoffError as error:
            _print_error(error.where or None, error, kwargs.get("as_json", False))
            raise SystemExit(BAD_INPUT_STATUS) from None
        finally:
            log.setLevel(before[0])
            log.propagate, log.handlers = before[1:]

    return run


@contextmanager
def lasting_imports() -> Iterator[None]:
    """Spare the garbage collector the libraries' objects, which it would scan often, and again at exit."""
    if "pandas" in sys.modules or not gc.isenabled():  # this is no cold start
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def with_read_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command one option per ReadOptions field, gathered into its `options` argument."""
    types, options = get_type_hints(ReadOptions), {}
    for field in dataclasses.fields(ReadOptions):
        option = typer.Option(
            help=field.metadata["help"], metavar=field.metadata["metavar"], show_default=False
        )
        kind = str | None if field.name == "deflation" else types[field.name]  # typer takes no unions
        options[field.name] = Annotated[kind, option]
    return _gathering(command, "options", ReadOptions, options)


def with_figure_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command that draws --figure-format, --dpi and --figure-width, as its `style` argument."""
    return _gathering(command, "style", FigureStyle, _FIGURE_OPTIONS)


def with_outputs(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command that writes a `ResultSet`, as its `outputs` argument. Put this decorator first."""
    signature = inspect.signature(command, eval_str=True)
    parameters = [parameter for name, parameter in signature.parameters.items() if name != "outputs"]
    name = command.__module__.rpartition(".")[2].replace("_", "-")

    @functools.wraps(command)
    def run(**kwargs: Any) -> None:
        words = [word for one in parameters for word in _as_typed(one, kwargs.get(one.name, one.default))]
        with ResultSet(name, " ".join(words)) as outputs:
            try:
                command(outputs=outputs, **kwargs)
            except SystemExit:  # as when no input could be read
                if outputs.has_earlier:
                    logging.getLogger(__name__).warning("Nothing was written, so the earlier results stay.")
                raise

    return _with_parameters(run, signature, parameters)


def _as_typed(parameter: inspect.Parameter, value: object) -> list[str]:
    """An argument as on the command line, with each path cut down to its name. A default gives nothing."""
    if value == parameter.default or value is None:
        return []
    declared = getattr(parameter.annotation, "__metadata__", (None,))[-1]
    flag = getattr(declared, "default", None)  # where `Annotated` leaves an option's own spelling
    flag = flag if isinstance(flag, str) else f"--{parameter.name.replace('_', '-')}"
    if isinstance(value, bool):
        return [flag if value else f"--no-{flag[2:]}"]
    values = list(value) if isinstance(value, list | tuple) else [value]
    names = short_names(Path(str(v)) for v in values if isinstance(v, Path) or os.path.isabs(str(v)))  # noqa: PTH117
    words = [shlex.quote(names.get(Path(str(one)), str(one))) for one in values]
    if isinstance(declared, typer.models.ArgumentInfo):
        return words if len(words) <= _FILES_SHOWN else [*words[:_FILES_SHOWN], "..."]
    return [f"{flag} {word}" for word in words]


def _gathering(
    command: Callable[..., None], argument: str, gather: Callable[..., object], options: Mapping[str, Any]
) -> Callable[..., None]:
    """`options` are in the order of `gather`'s arguments."""
    signature = inspect.signature(command, eval_str=True)
    parameters = [parameter for name, parameter in signature.parameters.items() if name != argument]
    parameters += [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
        for name, annotation in options.items()
    ]

    @functools.wraps(command)
    def run(**kwargs: Any) -> None:
        gathered = gather(*[kwargs.pop(name) for name in options])
        command(**{argument: gathered}, **kwargs)

    return _with_parameters(run, signature, parameters)


def _with_parameters(
    run: Callable[..., None], signature: inspect.Signature, parameters: Sequence[inspect.Parameter]
) -> Callable[..., None]:
    run.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


def check_one_list(files: Sequence[Path] | None, manifest: Path | None) -> None:
    if bool(files) == bool(manifest):
        raise KorotkoffError(
            "recordings or a manifest are needed, but not both", "Give FILE... or --manifest F"
        )


def print_json(file: object, result: object) -> None:
    print(json.dumps({"file": None if file is None else str(file), **to_plain(result)}), flush=True)


def _print_error(file: object, error: KorotkoffError, as_json: bool, **keys: object) -> None:
    if as_json:
        print_json(file, {**keys, "error": error.with_flags})
    print(f"error: {error.with_flags}", file=sys.stderr)


def for_each_input(
    inputs: Iterable[Item],
    process: Callable[[Item], Result],
    show: Callable[[Item, Result], None],
    as_json: bool,
    *,
    name: Callable[[Item], object] = str,
    deflation: Callable[[Item], int | None] | None = None,
    then: Callable[[], None] | None = None,
    origin: Callable[[Item], Origin] | None = None,
) -> None:
    """Process and print every input, call `then`, and exit with status 2 if any input was bad.

    `origin` gives a JSON line its `made_by`.
    """
    failed = False
    for item in inputs:
        number = deflation(item) if deflation else None
        try:
            with located(name(item)), within_memory():
                result = process(item)
        except KorotkoffError as error:
            if number:
                error = KorotkoffError(error.cause, error.remedy, f"{error.where}, deflation {number}")
            _print_error(name(item), error, as_json, **({"deflation": number} if number else {}))
            failed = True
            continue
        if as_json:
            keys = {"deflation": number, **to_plain(result)} if deflation else to_plain(result)
            print_json(name(item), keys | ({"made_by": origin(item).to_plain()} if origin else {}))
        else:
            show(item, result)
    if then:
        then()
    if failed:
        raise SystemExit(BAD_INPUT_STATUS)


def print_table(title: object, rows: Sequence[Mapping[str, object]]) -> None:
    """A short table for people. Cells are text, never markup."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    from korotkoff.report.cells import format_cell

    print(title)
    if not rows:
        return
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for column in rows[0]:
        table.add_column(Text(column), overflow="fold")
    for row in rows:
        table.add_row(*(Text(format_cell(value)) for value in row.values()))
    Console(width=None if sys.stdout.isatty() else 160).print(table)
