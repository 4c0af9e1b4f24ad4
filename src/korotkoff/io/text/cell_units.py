"""Units that stand on every row: in the cells of a column, or in a column of their own."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from korotkoff.errors import KorotkoffError
from korotkoff.io.names import is_time_name, seconds_in, words
from korotkoff.io.units import is_known_unit, is_raw_unit, mmhg_in, ratio_of
from korotkoff.recording import Floats

_STRAY_SHARE = 0.01


def described_column(cell: str, position: int, names: Sequence[str], measured: Sequence[int]) -> int | None:
    """Which of the `measured` columns has its unit in the column of text at `position`, if any does."""

    def name(at: int) -> str:
        return names[at] if at < len(names) else ""

    own = set(words(name(position)))
    about = own - {"unit", "units", "uom", "einheit"}
    is_clear = len(cell) > 1 and (mmhg_in(cell) or is_raw_unit(cell)) and cell.lower() != "at"
    if about == own and not (is_clear or (not own and is_known_unit(cell))):
        return None
    if named := [at for at in measured if about and about != own and about <= set(words(name(at)))]:
        return named[0]
    if about == own and cell.isupper() and len(cell) == 2 and own:
        return None  # initials such as PA or MA, under a name of their own
    beside = [at for at in (position - 1, position + 1) if at in measured]
    is_of_time = bool(seconds_in(cell))
    found = next((at for at in beside if not name(at) or is_time_name(name(at)) == is_of_time), None)
    return found if is_known_unit(cell) or cell.islower() else None  # a unit may also be a ward or a device


def unit_factor(unit: str, usual: str) -> float | None:
    """What converts a value to its column's usual unit: NaN if nothing can, None if it states none.

    A pressure with no unit is taken as mmHg, here as everywhere.
    """
    if ratio := ratio_of(unit, usual) or (not usual and mmhg_in(unit)):
        return ratio
    return np.nan if is_known_unit(unit) and is_known_unit(usual) else None


def in_one_unit(values: Floats, units: Sequence[str] | np.ndarray, column: str) -> tuple[Floats, str]:
    """The values in their commonest unit. A meter that changes range changes its prefix as it goes.

    A value with a rare, unknown word after it is taken as damaged, and becomes a missing sample.
    """
    import pandas as pd

    codes, distinct = pd.factorize(np.asarray(units, dtype=object))
    counts = np.bincount(codes[(codes >= 0) & ~np.isnan(values)], minlength=len(distinct))
    stated = [at for at in np.argsort(-counts) if distinct[at] and counts[at]]
    common = [at for at in stated if counts[at] > _STRAY_SHARE * counts.sum()]
    known = [at for at in common if is_known_unit(distinct[at])]
    # Unknown words that take turns tell the rig's state. One that stays is a unit.
    steady = [at for at in common if counts[at] > 0.9 * counts.sum()]
    unit = next((str(distinct[at]) for at in known + steady), "")
    factors = np.ones(len(distinct) + 1)
    for at in stated:
        ratio = ratio_of(distinct[at], unit)
        if ratio is None and at in known:
            raise KorotkoffError(
                f"{column} mixes the units {unit} and {distinct[at]}", "Export it again in one unit"
            )
        factors[at] = ratio or (1.0 if at in common else np.nan)
    return values * factors[codes], unit
