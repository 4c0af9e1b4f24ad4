"""Each check on a track of levels that is written out by hand."""

import re
from pathlib import Path

import numpy as np
import pytest

import korotkoff
from korotkoff.pressure import checks
from korotkoff.pressure.decode import best_run
from korotkoff.signals.sound.level import TapTrack

QUIET, TAPS = [0] * 6, [30] * 14


def heard(levels_db, between_db=0, probabilities=None):
    levels_db = np.array(levels_db, float)
    taps = TapTrack(np.arange(len(levels_db)) * 0.8, levels_db, np.zeros(len(levels_db)) + between_db)
    if probabilities is None:
        first, last = np.flatnonzero(levels_db > 5)[[0, -1]]
        probabilities = [0.99 if first <= beat <= last else 0.01 for beat in range(len(levels_db))]
    return taps, best_run(np.array(probabilities))


def said(findings):
    return [(finding.code, finding.quality, finding.end) for finding in findings]


@pytest.mark.parametrize(
    ("track", "expected"),
    [
        (heard(QUIET + TAPS + QUIET), None),
        (heard([*QUIET, 30, 30, 0, *TAPS, *QUIET]), None),
        (heard([*QUIET, 30, 30, 0, 0, *TAPS, *QUIET]), ("auscultatory-gap", "sbp")),
        (heard([*QUIET, *TAPS, 0, 0, 30, 30, *QUIET]), ("auscultatory-gap", "dbp")),
        (heard(QUIET + [30] * 6 + QUIET), None),
        (heard(QUIET + [30] * 5 + QUIET), ("few-sounds", "both")),
        (heard(QUIET + [11] * 14 + QUIET), ("noise", "both")),
        (heard(QUIET + TAPS + QUIET, [25, 0, 0] * 8 + [0, 0]), ("noise", "both")),
        (heard(QUIET + TAPS + QUIET, [0] * 17 + [26] * 3 + QUIET), ("noisy-end", "dbp")),
        (heard(QUIET + TAPS + QUIET, 0, [0.49] * 6 + [0.99] * 14 + [0.01] * 6), ("unclear-end", "sbp")),
    ],
)
def test_the_sounds(track, expected):
    assert [(f.code, f.end) for f in checks.check_sounds(*track)] == ([expected] if expected else [])


@pytest.mark.parametrize(
    ("before", "after", "lowest_mmhg", "expected"),
    [
        (2, 2, 60, None),
        (1, 2, 60, ("inflated-too-little", "doubtful", "sbp")),
        (0, 2, 60, ("inflated-too-little", "rejected", "sbp")),
        (2, 1, 60, ("ended-too-soon", "doubtful", "dbp")),
        (2, 0, 60, ("ended-too-soon", "rejected", "dbp")),
        (2, 0, 30, ("never-vanish", "rejected", "dbp")),
    ],
)
def test_the_silence_beyond_each_end(before, after, lowest_mmhg, expected):
    levels_db = [0] * before + TAPS + [0] * after
    findings = checks.check_ends(*heard(levels_db), np.linspace(150, lowest_mmhg, len(levels_db)))
    assert said(findings) == ([expected] if expected else [])


@pytest.mark.parametrize(
    ("sbp", "dbp", "is_doubted"),
    [(120, 80, 0), (110, 95, 0), (110, 99, 1), (59, 35, 1), (281, 120, 1), (100, 29, 1), (230, 161, 1)],
)
def test_plausible_pressures(sbp, dbp, is_doubted):
    assert len(list(checks.check_pressures(sbp, dbp))) == is_doubted


def test_the_rate_of_fall_is_per_second():
    beat_s = np.arange(11) * 0.5
    assert not list(checks.check_deflation(beat_s, 120 - 3.4 * beat_s))
    assert "3.6 mmHg/s" in next(checks.check_deflation(beat_s, 120 - 3.6 * beat_s)).text


def test_sounds_with_no_cuff_must_keep_time_and_stand_alone():
    taps, run = heard(QUIET + TAPS + QUIET)
    assert not said(checks.check_chance(taps, run))
    limping = TapTrack(taps.time_s + np.tile([0, 0.1], 13), taps.level_db, taps.between_db)
    assert checks.irregularity(limping.time_s[:-1]) == pytest.approx(0.2 / 0.8)
    assert said(checks.check_chance(limping, run))[0][0] == "irregular-sounds"
    clicks = heard(QUIET + TAPS + QUIET, [30] * 6 + [0] * 14 + [30] * 6)
    assert said(checks.check_chance(*clicks))[0][0] == "stray-clicks"


def test_the_manual_lists_every_code():
    source = "".join(path.read_text("utf-8") for path in Path(korotkoff.__file__).parent.rglob("*.py"))
    codes = set(re.findall(r'Finding\(\s*"([a-z-]+)"', source))
    manual = "".join(path.read_text("utf-8") for path in (Path(__file__).parents[2] / "docs").glob("*.md"))
    assert len(codes) > 25 and not {code for code in codes if f"`{code}`" not in manual}
