"""Find subjects' names, and match their spellings: one person under two names would leak across folds."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable

from korotkoff.errors import KorotkoffError

PLACEHOLDER = "{subject}"
FEWEST_TO_SUSPECT = 3


def subject_pattern(text: str) -> re.Pattern[str]:
    """A pattern such as `{subject}_*`, which fits whole names within a path, or a regular expression."""
    if PLACEHOLDER in text:
        parts = re.split(r"(\{subject\}|\*|\?)", text.replace("\\", "/"))
        meanings = {PLACEHOLDER: "([^/]+?)", "*": "[^/]*", "?": "[^/]"}
        body = "".join(meanings.get(part, re.escape(part)) for part in parts)
        # An extension may be left off, and so may all that follows a separator.
        return re.compile(rf"(?:^|/){body}(?:(?<=[/_ .-])|(?=[./]|$))", re.IGNORECASE)
    try:
        return re.compile(text)
    except re.error as error:
        raise KorotkoffError(
            f"--subject-pattern {text!r} is not a regular expression ({error})",
            "Write the name with {subject} in its place, as in '{subject}_*' or '{subject}/*'",
        ) from error


def subject_in(name: str, pattern: re.Pattern[str]) -> str:
    """The group named `subject`, or else the first group, or else the whole match. Empty if none."""
    found = pattern.search(name)
    group: str | int = "subject" if "subject" in pattern.groupindex else min(pattern.groups, 1)
    return (found[group] or "").strip() if found else ""


def likeness(subject: str) -> tuple[str, ...]:
    """Equal for names that differ only in case, spacing or leading zeros, which spreadsheets drop."""
    words = re.findall(r"\d+|[^\d\s_-]+", unicodedata.normalize("NFKC", subject).casefold())
    joined = " ".join(word.lstrip("0") or "0" for word in words)
    return tuple(re.sub(r"(?<=\D) (?=\D)", "", joined).split()) or (subject,)


def one_spelling(subjects: Iterable[str]) -> tuple[dict[str, str], list[str]]:
    """For each name the longest of those like it, and a note for each that changes."""
    names = sorted(set(subjects) - {""}, key=lambda name: (-len(name), name))
    chosen: dict[tuple[str, ...], str] = {}
    spelt = {name: chosen.setdefault(likeness(name), name) for name in names}
    notes = [
        f"The subjects {name!r} and {kept!r} are taken as one person. If they are two, name them apart."
        for name, kept in spelt.items()
        if name != kept
    ]
    return spelt | {"": ""}, notes


def suspect_split(files_and_subjects: Iterable[tuple[object, str]]) -> list[str]:
    """A note if no subject has two files, as when a pattern takes in the number of the repeat."""
    pairs = {(file, subject) for file, subject in files_and_subjects if subject}
    if len(pairs) < FEWEST_TO_SUSPECT or len({subject for _, subject in pairs}) < len(pairs):
        return []
    return [
        f"Each of the {len(pairs)} files has a subject of its own. If anyone was recorded twice, give "
        "those files one subject, or that person will be in both training and test."
    ]
