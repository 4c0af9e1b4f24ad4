"""Score a run's folds and write its report. Takes Hydra overrides, such as name=RUN."""

import sys

from korotkoff.cli import app

if __name__ == "__main__":
    app(["evaluate", *sys.argv[1:]])
