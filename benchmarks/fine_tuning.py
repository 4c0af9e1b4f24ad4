"""A network trained from scratch, the bundled one, and the bundled one fine-tuned, on a small cohort.

Each subject is left out in turn. By default the cohort is the real recordings under KOROTKOFF_DATA, whose
references are model-labelled. Nothing is kept unless --root is given.
"""

from __future__ import annotations

import argparse
import os
import sys
import tempfile
from contextlib import redirect_stdout
from pathlib import Path

from korotkoff.bundled import BUNDLED
from korotkoff.cli.common import print_table
from korotkoff.io.tables.manifest import read_manifest
from korotkoff.learn.entry import run_evaluation, run_training
from korotkoff.learn.evaluate.report import mean_and_sd
from korotkoff.studies.comparison import compare_runs
from korotkoff.studies.report.comparison import difference_rows, verdict
from korotkoff.studies.results import RunResults, read_results


def figures(run: RunResults) -> dict[str, object]:
    readings = run.summary["readings"]
    return {
        "Model": run.name,
        "Beats right": f"{run.summary['accuracy']:.1%}",
        "SBP error, mmHg": mean_and_sd(readings["all"]["sbp"]),
        "DBP error, mmHg": mean_and_sd(readings["all"]["dbp"]),
        "Not read by ear": f"{readings['not_by_ear']} of {readings['recordings']}",
        "No reading": readings["no_reading"],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--manifest", type=Path)
    parser.add_argument("--network", choices=BUNDLED, default="sequence")
    parser.add_argument("--root", type=Path, help="keep the runs here")
    parser.add_argument("overrides", nargs="*", help="as for train.py")
    arguments = parser.parse_args()
    if not (arguments.manifest or os.environ.get("KOROTKOFF_DATA")):
        parser.error("give --manifest, or set KOROTKOFF_DATA")
    manifest = arguments.manifest or Path(os.environ["KOROTKOFF_DATA"]) / "real" / "manifest.csv"
    subjects, network = len({row.subject for row in read_manifest(manifest)}), arguments.network
    starts = {"scratch": f"model={network}", "fine-tuned": f"checkpoint={network}"}

    with tempfile.TemporaryDirectory() as scratch, redirect_stdout(sys.stderr):
        root = arguments.root or Path(scratch)
        shared = [f"root={root}", f"data.manifest={manifest}", f"data.folds={subjects}"]
        run_evaluation([*shared, "name=bundled", f"checkpoint={network}"])
        for name, start in starts.items():
            run_training([*shared, f"name={name}", start, "fold=all", *arguments.overrides])
            run_evaluation([f"root={root}", f"name={name}"])
        runs = [read_results(root / "results" / name, name) for name in ("bundled", *starts)]

    print_table(f"{network} on {manifest}, leaving out each of {subjects} subjects", [*map(figures, runs)])
    for pair in compare_runs(runs).pairs:
        print_table(verdict(pair), difference_rows(pair))


if __name__ == "__main__":
    main()
