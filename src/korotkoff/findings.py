"""Warnings that a program can act on. docs/measure.md lists the codes."""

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
    """

    code: str
    text: str
    quality: Quality = "doubtful"
    end: End | None = None


def overall(findings: Iterable[Finding]) -> Quality:
    return max((finding.quality for finding in findings), key=_RANKED.index, default="good")
