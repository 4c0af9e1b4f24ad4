"""How a value looks in a table, on a page or in the terminal."""

from __future__ import annotations

from korotkoff.io.output import to_plain

UNKNOWN = "–"


def format_cell(value: object) -> str:
    value = to_plain(value)
    if value is None:
        return UNKNOWN
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.0f}" if abs(value) >= 1e4 else f"{value:.4g}"
    return str(value)


def format_fixed(value: float | None, decimals: int) -> str:
    """With this many decimals, and never as minus zero."""
    return UNKNOWN if to_plain(value) is None else f"{value:z.{decimals}f}"


def format_p(p_value: float | None) -> str:
    if to_plain(p_value) is None or p_value is None:
        return UNKNOWN
    return "< 0.001" if p_value < 0.001 else f"{p_value:.3f}"
