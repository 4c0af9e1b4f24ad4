from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import butter, lfilter
from visits import visit

from korotkoff import Recording, Signal, measure
from korotkoff.signals.cuff.zero import empty_cuff_mmhg, find_zero_fault


def course(*corners, pulse_mmhg=0.0):
    seconds, mmhg = np.transpose(corners)
    times_s = np.arange(seconds[-1] * 100) / 100
    noise = np.random.default_rng(0).normal(0, 0.1, len(times_s))
    return Signal(np.interp(times_s, seconds, mmhg) + pulse_mmhg * np.sin(3.6 * times_s) ** 4 + noise, 100)


@pytest.mark.parametrize(
    ("cuff", "mmhg"),
    [
        pytest.param(course((0, 20), (2, 20), (7, 180), (45, 70)), 20, id="before the pump"),
        pytest.param(course((0, 200), (40, 90), (41, 40), (44, 40)), 40, id="after the dump"),
        pytest.param(course((0, -12), (2, -12), (7, 150), (45, 40)), -12, id="below zero"),
        pytest.param(
            course((0, 16), (5, 16), (9, 170), (45, 60), (46, 1), (49, 1)), 1, id="air let out later"
        ),
        pytest.param(course((0, 16), (5, 16), (9, 170), (45, 60), (46, 14)), None, id="dump cut short"),
        pytest.param(course((0, 170), (40, 50)), None, id="the fall alone"),
        pytest.param(course((0, 170), (40, 50), (48, 50)), None, id="stalled"),
        pytest.param(course((0, 60), (8, 60), (11, 170), (45, 65), pulse_mmhg=1), None, id="held"),
        pytest.param(course((0, 80), (20, 80)), None, id="never pumped"),
    ],
)
def test_what_the_empty_cuff_reads(cuff, mmhg):
    assert empty_cuff_mmhg(cuff) == (mmhg and pytest.approx(mmhg, abs=0.3))


@pytest.mark.parametrize(
    ("offset_mmhg", "quality"), [(3, "good"), (20, "doubtful"), (-15, "doubtful"), (760, "rejected")]
)
def test_measure_names_the_offset_and_its_remedy(offset_mmhg, quality):
    cuff = visit().recording.cuff
    reading = measure(Recording(replace(cuff, samples=cuff.samples + offset_mmhg)))
    texts = [finding.text for finding in reading.findings if finding.code == "cuff-offset"]
    assert reading.quality == quality
    assert [f"--cuff-offset {-offset_mmhg}.0" in text for text in texts] == [True] * (quality != "good")


@pytest.mark.parametrize(("time_constant_s", "start_s"), [(100, 0), (300, 0), (200, 8)])
def test_a_high_passed_channel_is_named_and_no_offset_is_advised(time_constant_s, start_s):
    cuff = course((0, 0), (2, 0), (7, 180), (47, 60), (48, 0), (56, 0))
    passed = lfilter(*butter(1, 1 / (2 * np.pi * time_constant_s), "highpass", fs=100), cuff.samples)
    finding, mmhg = find_zero_fault(Signal(passed, 100).between(start_s, 60))
    assert finding.code == "cuff-high-passed" and "--cuff-offset" not in finding.text
    assert mmhg == pytest.approx(passed[4900], abs=1) and mmhg < -15
    assert find_zero_fault(cuff) is None
    assert find_zero_fault(Signal(cuff.samples - 20, 100).between(start_s, 60))[0].code == "cuff-offset"
