"""Warnings that a program can act on, and what each code does. docs/measure.md lists the codes."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

Quality = Literal["good", "doubtful", "rejected"]
End = Literal["sbp", "dbp", "both"]
DECISION_PROBABILITY = 0.5  # from here up, a beat is called a Korotkoff beat, as in Pan 2017
_RANKED: tuple[Quality, ...] = ("good", "doubtful", "rejected")


@dataclass(frozen=True)
class Finding:
    """Something that a user should know about a result.

    Attributes:
        code: A name that stays the same from release to release, unlike `text`.
        text: What probably happened, and what to do.
        quality: The best quality that a result with this finding can have.
        end: Which pressure it casts doubt on, if it concerns one.
        span_s: When it happened, from first to last, if it has a time.
    """

    code: str
    text: str
    quality: Quality = "doubtful"
    end: End | None = None
    span_s: tuple[float, float] | None = None


@dataclass(frozen=True)
class Effect:
    """What a finding does, besides lowering the quality.

    Attributes:
        interval: What becomes of the interval at the end that it doubts. "same" adds nothing to what the
            reading's scale allows for. "span" also reaches the pressures over the finding's time. "wider"
            reaches the cuff-alone estimate. "outwards" goes on beyond an end that the deflation never passed.
            "envelope" covers all that the cuff's pulses allow, as the heard end may be anywhere.
        live_waits: More of the deflation may mend it, so `live` listens for longer.
        too_faint: The sound was set aside for its faintness alone, so averaging on an ECG may yet find it.
    """

    interval: Literal["same", "span", "wider", "outwards", "envelope"] = "wider"
    live_waits: bool = True
    too_faint: bool = False


EFFECTS = {
    # The sound is set aside.
    "no-sounds": Effect("same", too_faint=True),
    "lost-in-noise": Effect("same", too_faint=True),
    "out-of-step": Effect("same"),
    "sound-offset-not-found": Effect("same"),
    "sound-offset-wrong": Effect("same"),
    # The ends of the sounds
    "sounds-begin-late": Effect("envelope", live_waits=False),
    "sounds-missed": Effect("span", live_waits=False),
    "sounds-stop-early": Effect("envelope"),
    "sounds-overrun": Effect("envelope"),
    "sounds-muffle": Effect("span", live_waits=False),
    "sounds-may-resume": Effect("same"),
    "inflated-too-little": Effect("outwards", live_waits=False),
    "ended-too-soon": Effect("outwards"),
    "never-vanish": Effect("outwards"),
    "auscultatory-gap": Effect(live_waits=False),
    "few-sounds": Effect(),
    "unclear-end": Effect(),
    "implausible": Effect(),
    # The room and the microphone
    "noise": Effect(live_waits=False),
    "room-changes": Effect("envelope", live_waits=False),
    "gain-changes": Effect("envelope", live_waits=False),
    "clipping": Effect(live_waits=False),
    "sound-dropout": Effect(),
    "sound-incomplete": Effect("envelope"),
    "sound-offset-doubtful": Effect("envelope"),
    # The cuff and the pulse
    "fast-deflation": Effect("same", live_waits=False),
    "irregular-rhythm": Effect("same", live_waits=False),
    "cuff-gap": Effect(),
    "rate-mismatch": Effect("same", live_waits=False),
    "samples-lost": Effect("span", live_waits=False),
    "missing-pulses": Effect(),
    "cuff-offset": Effect("same", live_waits=False),
    "cuff-high-passed": Effect("same", live_waits=False),
    # With no cuff trace, or with no sound
    "irregular-sounds": Effect("same"),
    "stray-clicks": Effect("same"),
    "few-pulses": Effect("same"),
    "uneven-pulses": Effect("same"),
    "narrow-envelope": Effect("same"),
    "no-envelope-peak": Effect("same"),
    # Notes, and a doubt that a table of readings hands on
    "table-reading": Effect("same"),
    "several-deflations": Effect("same", live_waits=False),
    "file-note": Effect("same", live_waits=False),
}


def effect_of(finding: Finding) -> Effect:
    """What this finding does. A code of the user's own, given with a `Recording`, is an ordinary doubt."""
    return EFFECTS.get(finding.code, Effect())


def overall(findings: Iterable[Finding]) -> Quality:
    return max((finding.quality for finding in findings), key=_RANKED.index, default="good")
