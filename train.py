"""Train folds of the cross-validation. Takes Hydra overrides, such as fold=3."""

import sys

from korotkoff.cli import app

if __name__ == "__main__":
    app(["train", *sys.argv[1:]])
