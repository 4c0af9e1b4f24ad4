"""Training and evaluation from Python, with the overrides of the commands."""

from __future__ import annotations

import html
import json
import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from korotkoff.errors import KorotkoffError
from korotkoff.learn.config import compose
from korotkoff.progress import log_to_stderr

if TYPE_CHECKING:
    import pandas as pd

    from korotkoff.pressure.detectors import ScoreBeats
    from korotkoff.report.figures import Drawing

WHOLE_COLUMNS = ("fold", "beat", "label", "predicted")


@dataclass(frozen=True, repr=False)
class Evaluation:
    """What `evaluate` wrote.

    Attributes:
        folder: `results/RUN`, which holds the report, the tables and the figures.
        summary: The contents of its `summary.json`.
        text: The lines that the command prints.
        beats: The beat table.
    """

    folder: Path
    summary: dict[str, Any]
    text: str
    beats: pd.DataFrame

    def __repr__(self) -> str:
        summary = self.summary
        return (
            f"<Evaluation of {summary['name'][:80]!r}: {summary['accuracy']:.1%} of {summary['beats']} beats "
            f"right, in {summary['recordings']} recordings ({summary['data'][:80]} data)>"
        )

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self.text)}</pre>"

    def to_frame(self) -> pd.DataFrame:
        """The beat table, with a row for each beat."""
        return self.beats.copy()

    def plot(self) -> Drawing:
        """The share of beats called Korotkoff around SBP and DBP, as in Fig. 4 of Pan 2017."""
        from korotkoff.studies.variation import analyse_variation

        return analyse_variation(self.beats.assign(data=self.summary["data"])).plot()


@contextmanager
def _showing_progress() -> Iterator[None]:
    """On standard error, unless the caller has set up logging."""
    package = logging.getLogger("korotkoff")
    before = package.level, package.propagate, package.handlers
    if not package.hasHandlers():
        log_to_stderr()
    try:
        yield
    finally:
        package.setLevel(before[0])
        package.propagate, package.handlers = before[1:]


def _checked(overrides: Sequence[object], config_dir: str | Path | None) -> list[str]:
    for override in overrides:
        if not isinstance(override, str) or override.startswith("-"):
            raise KorotkoffError(
                f"{override!r} is not an override", 'Give each as a string of its own, such as "fold=3"'
            )
    return [*map(str, overrides), *([f"--config-dir={config_dir}"] if config_dir else [])]


def train(*overrides: str, config_dir: str | Path | None = None) -> list[Path]:
    """Train as `korotkoff train` does, and return the chosen folds' checkpoints.

    A large cohort is prepared in several processes, so a script must call this under
    `if __name__ == "__main__":`. `config_dir` is a folder of your own configs, as for `--config-dir`.

    Example:
        >>> train("name=mine", "data.manifest=study.csv", "data.folds=5", "fold=all")  # doctest: +SKIP

    The default network is that of Pan et al. 2017, doi:10.1109/JBHI.2017.2703115.
    """
    settings = compose(_checked(overrides, config_dir))
    from korotkoff.learn.train import train as train_folds

    with _showing_progress():
        return train_folds(settings)


def evaluate(
    *overrides: str, detector: ScoreBeats | None = None, config_dir: str | Path | None = None
) -> Evaluation:
    """Score a run as `korotkoff evaluate` does, write `results/RUN`, and return what is in it.

    Args:
        detector: Your own `f(sound, beat_s)`, as `measure` takes it. It scores every recording.
        config_dir: A folder of your own configs. The networks that they name are trusted.

    Example:
        >>> evaluate("name=mine").summary["accuracy"]  # doctest: +SKIP

    The analysis of beats is that of Pan et al. 2017, doi:10.1109/JBHI.2017.2703115.
    """
    settings = compose(_checked(overrides, config_dir), "evaluate")
    from korotkoff.io.tables.load import read_table
    from korotkoff.learn.evaluate.run import evaluate_run

    with _showing_progress():
        text = evaluate_run(settings, detector)
    folder = settings.folder("results")
    summary = json.loads((folder / "summary.json").read_bytes())
    beats = read_table(folder / "beats.csv", numeric=(*WHOLE_COLUMNS, "time_s", "cuff_mmhg", "probability"))
    return Evaluation(folder, summary, text, beats.astype(dict.fromkeys(WHOLE_COLUMNS, int)))
