"""Training and evaluation: from labelled recordings to checkpoints and results."""
