"""Each check on a track of levels that is written out by hand."""

import re
from pathlib import Path

import numpy as np
import pytest

import korotkoff
from korotkoff.findings import EFFECTS
from korotkoff.pressure import checks
from korotkoff.pressure.decode import best_run
from korotkoff.pressure.oscillometric import Oscillometric
from korotkoff.signals.ridge import Ridge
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
        (heard(QUIET + TAPS + QUIET, [0] * 17 + [26] * 3 + QUIET), None),  # clicks between the last taps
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


def test_every_code_has_its_effect_and_the_manual_says_the_same():
    source = "".join(path.read_text("utf-8") for path in Path(korotkoff.__file__).parent.rglob("*.py"))
    raised = set(re.findall(r'(?:Finding|_timed|_at_end)\(\s*"([a-z-]+)"', source))
    assert len(raised) > 35 and raised <= EFFECTS.keys()
    assert all(source.count(f'"{code}"') > 1 for code in EFFECTS)
    docs = Path(__file__).parents[2] / "docs"
    manual = "".join(path.read_text("utf-8") for path in docs.glob("*.md"))
    assert not {code for code in EFFECTS if f"`{code}`" not in manual}
    rows = re.findall(
        r"^\| (`.+?`) \| .+ \| (\w+) \| (yes|no) \|$", (docs / "measure.md").read_text("utf-8"), re.M
    )
    listed = {
        code: (interval, waits == "yes") for codes, interval, waits in rows for code in codes.split("`")[1::2]
    }
    assert listed == {code: (EFFECTS[code].interval, EFFECTS[code].live_waits) for code in listed}
    assert {code for code, effect in EFFECTS.items() if effect.interval != "same"} <= listed.keys()


def test_a_gap_is_its_longest_silence_and_gives_its_time():
    (gap,) = checks.check_sounds(*heard([*QUIET, 30, 30, 0, 30, 0, 0, 0, *TAPS, *QUIET]))
    assert gap.span_s == pytest.approx((9.6 * 0.8, 12.6 * 0.8))
    assert "3 silent beats among the sounds, from 7.7 to 10.1 s" in gap.text


# The envelope has its top at 95 mmHg, and puts the pressures at 125/75. Beats come every 2 mmHg from 140.
GRID_MMHG = np.arange(40.0, 160)
ENVELOPE = Oscillometric(125, 75, 95, (), GRID_MMHG, np.interp(GRID_MMHG, (55, 95, 135), (0.4, 1, 0.4)))


def ends_of(sbp, dbp, first_db=0, last_db=0, delays_ms=None, after_ms=()):
    """Taps of 30 dB, but for the two at each end. `delays_ms` are the ridge's at those ends.

    `after_ms` are the delays of faint sounds that follow the run.
    """
    cuff_mmhg = np.arange(140.0, 50, -2)
    sounding = np.flatnonzero((cuff_mmhg <= sbp) & (cuff_mmhg >= dbp))
    levels_db = np.zeros(len(cuff_mmhg))
    levels_db[sounding] = np.r_[[30 - first_db] * 2, [30] * (len(sounding) - 4), [30 - last_db] * 2]
    taps, run = heard(levels_db)
    ridge = None
    if delays_ms:
        curve_s, is_on = np.interp(cuff_mmhg, (dbp, sbp), delays_ms[::-1]) / 1000, levels_db > 0
        after = run.last + 1 + np.arange(len(after_ms))
        curve_s[after], is_on[after] = np.divide(after_ms, 1000), True
        ridge = Ridge(taps.time_s, None, 1.0, 1.0 * is_on, curve_s, curve_s, levels_db, 8 * is_on - 3, 0.003)
    return checks.Ends(run, taps, cuff_mmhg, ridge)


def test_each_end_has_its_own_fade():
    assert ends_of(120, 80, first_db=12, last_db=3).fades_db() == (12, 3)


@pytest.mark.parametrize(
    ("ends", "codes"),
    [
        # By the envelope alone, an abrupt end may lie 7 mmHg inside its estimate, and a fading one 15.
        (ends_of(124, 84, first_db=12), ["sounds-stop-early"]),
        (ends_of(124, 84, last_db=12), []),
        (ends_of(114, 76, last_db=12), ["sounds-begin-late"]),
        (ends_of(114, 76, first_db=12), []),
        # First sounds that barely rise out of the noise may hide others, however long the ridge is.
        (ends_of(114, 76, first_db=24.5), ["sounds-begin-late"]),
        (ends_of(114, 76, first_db=24.5, delays_ms=(90, 5)), ["sounds-begin-late"]),
        (ends_of(116, 76, first_db=24.5), []),
        (ends_of(124, 92, last_db=12), ["sounds-stop-early"]),
        # A ridge that has landed clears the doubt, also behind a latency. A level ridge says nothing.
        (ends_of(124, 92, last_db=12, delays_ms=(40, 5)), []),
        (ends_of(124, 92, last_db=12, delays_ms=(190, 105)), []),
        (ends_of(124, 84, delays_ms=(40, 5)), []),
        (ends_of(124, 84, delays_ms=(8, 5)), ["sounds-stop-early"]),
        (ends_of(124, 92, last_db=12, delays_ms=(90, 40)), ["sounds-stop-early"]),
        (ends_of(124, 98, last_db=12, delays_ms=(90, 5)), ["sounds-stop-early"]),
        # Level thumps show that the microphone is in place. Faint taps that still fall show that it is loose.
        (ends_of(124, 92, delays_ms=(140, 105), after_ms=[100] * 3), []),
        (ends_of(124, 92, delays_ms=(140, 105), after_ms=[100] * 2), ["sounds-stop-early"]),
        (ends_of(124, 92, delays_ms=(140, 105), after_ms=[95, 85, 70]), ["sounds-stop-early"]),
        # A long ridge clears SBP only if it fades in.
        (ends_of(108, 76, first_db=12, delays_ms=(90, 5)), []),
        (ends_of(108, 76, first_db=12, delays_ms=(60, 5)), ["sounds-begin-late"]),
        (ends_of(108, 76, delays_ms=(90, 5)), ["sounds-begin-late"]),
        # One that is cut off in mid-air raises it, but only if the envelope leans the same way.
        (ends_of(124, 82), []),
        (ends_of(124, 82, delays_ms=(90, 35)), ["sounds-stop-early"]),
        (ends_of(124, 76, delays_ms=(90, 35)), []),
        (ends_of(118, 76), []),
        (ends_of(118, 76, delays_ms=(35, 5)), ["sounds-begin-late"]),
        # Far below the estimate, sounds on a level ridge are thumps, and those on a falling one are not.
        (ends_of(124, 54, delays_ms=(20, 5)), ["sounds-overrun"]),
        (ends_of(124, 54, delays_ms=(160, 5)), []),
    ],
)
def test_the_ridge_and_the_envelope_judge_the_ends_together(ends, codes):
    assert [finding.code for finding in checks.cross_examine(ends, ENVELOPE, None, None)] == codes


@pytest.mark.parametrize(
    ("at", "expected"),
    [(3, None), (9, ("doubtful", "sbp")), (15, ("good", None)), (25, ("doubtful", "dbp")), (30, None)],
)
def test_a_leap_doubts_the_end_beside_it(at, expected):
    beat_s = np.arange(40) * 0.8
    cuff_mmhg = 160 - 2.5 * beat_s - 9 * (np.arange(40) > at)
    found = list(checks.check_leaps(beat_s, cuff_mmhg, 10, 25))
    assert [(f.quality, f.end) for f in found] == ([expected] if expected else [])
    assert not list(checks.check_leaps(beat_s, 160 - 8.0 * (np.arange(40) // 3), 10, 25))  # a stepped valve
