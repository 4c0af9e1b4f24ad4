"""The one way in: a file and its options become a Recording."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from korotkoff.io.options import ReadOptions
from korotkoff.recording import ROLES, Recording, Signal


def read_recording(path: str | Path, options: ReadOptions | None = None) -> Recording:
    path = Path(path)
    if path.suffix.lower() == ".wav":
        import soundfile

        samples, rate_hz = soundfile.read(path)
        return Recording(sound=Signal(samples, rate_hz, name="1"), source=str(path))
    import pandas as pd

    frame = pd.read_csv(path)
    time_s = frame.pop("time_s").to_numpy()
    rate_hz = float(np.round((len(time_s) - 1) / (time_s[-1] - time_s[0]), 4))
    signals = {
        name.split("_")[0]: Signal(frame[name].to_numpy(), rate_hz, "mmHg" if "mmhg" in name else "", name)
        for name in frame
    }
    return Recording(**{role: signals.get(role) for role in ROLES}, source=str(path))
