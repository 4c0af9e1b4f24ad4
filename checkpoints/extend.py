"""The first step of `make weights`: turn `sequence-v2` into the checkpoint that training starts from.

Its windows move from the pulse's peak to its steepest rise. It gains a layer, at first an idle one.
"""

from __future__ import annotations

import argparse
from dataclasses import replace
from pathlib import Path

import torch

from korotkoff.bundled import find_weights
from korotkoff.network.checkpoint import Checkpoint, load_checkpoint, save_checkpoint

PLACE_STEPS = 2  # of 32 ms: in version 1 of the simulator, the rise came about this long before the peak


def on_the_rise(earlier: Checkpoint) -> Checkpoint:
    place = earlier.state_dict["place"]
    moved = place[..., (torch.arange(place.shape[-1]) - PLACE_STEPS).clamp_min(0)]
    return replace(
        earlier,
        preprocessing={**earlier.preprocessing, "centre": "rise"},
        state_dict={**earlier.state_dict, "place": moved},
    )


def with_another_tracking_layer(earlier: Checkpoint) -> Checkpoint:
    layers = earlier.network["sizes"]["tracking"]
    network = {**earlier.network, "sizes": {**earlier.network["sizes"], "tracking": layers + 1}}
    torch.manual_seed(0)
    weights = replace(earlier, network=network, state_dict={}).build_model().network.state_dict()
    for name in ("weight", "bias"):
        weights[f"tracking.{layers}.4.{name}"].zero_()
    return replace(earlier, network=network, state_dict={**weights, **earlier.state_dict})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="a folder for sequence.ckpt")
    folder = parser.parse_args().out
    folder.mkdir(parents=True, exist_ok=True)
    earlier = load_checkpoint(find_weights("sequence-v2"))
    save_checkpoint(with_another_tracking_layer(on_the_rise(earlier)), folder / "sequence.ckpt")


if __name__ == "__main__":
    main()
