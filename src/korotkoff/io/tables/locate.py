"""Find a file that a table names, though the table was written on another system."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

from korotkoff.io.formats.wfdb import header_for


class Locator:
    """Finds the files that one table names, and lists each folder once at most."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._listings: dict[Path, dict[str, list[Path]]] = {}

    def find(self, name: str) -> Path | None:
        """`name` has forward slashes. Letter case and the spelling of accents need not match."""
        with suppress(OSError, ValueError):
            if (exact := self.folder / name).is_file():
                return exact
            if header := header_for(exact):
                return header
            parts = name.split("/")
            # A full Windows path means nothing here, but its end may still lead from the table to the file.
            starts = range(1, len(parts)) if re.match(r"[A-Za-z]:/|//", name) else [0]
            for start in starts:
                root = Path("/") if name.startswith("/") and start == 0 else self.folder
                if found := self._follow(root, parts[start:]):
                    return found
        return None

    def _follow(self, place: Path, parts: list[str]) -> Path | None:
        for part in parts:
            alike = [place / part] if (place / part).exists() else self._listing(place).get(_folded(part), [])
            if len(alike) != 1:
                return None
            place = alike[0]
        return place if place.is_file() else None

    def _listing(self, place: Path) -> dict[str, list[Path]]:
        if place not in self._listings:
            listing = defaultdict(list)
            for entry in place.iterdir() if place.is_dir() else ():
                listing[_folded(entry.name)].append(entry)
            self._listings[place] = listing
        return self._listings[place]


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())
