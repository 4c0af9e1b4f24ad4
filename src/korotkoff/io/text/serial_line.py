"""One line of a serial log: the monitor's time stamp, and each value with its label and unit.

Nothing here looks at another line, so a file and a live stream can share it.
"""

from __future__ import annotations

import re
from functools import lru_cache
from typing import NamedTuple

from korotkoff.io.headings import agreed_unit, split_label, unit_in_remark
from korotkoff.io.names import is_time_name, seconds_in
from korotkoff.io.roles import names_a_role
from korotkoff.io.units import is_known_unit, is_unit

_COLOURS = re.compile(r"\x1b\[[\d;]*[A-Za-z]")
_PLAIN_DIGITS = {0xFF10 + digit: str(digit) for digit in range(10)} | {0x2212: "-", 0xFF0E: "."}
_ZEROS = str.maketrans("123456789", "0" * 9)
_MOST_OUTLINES, _MOST_ALIKE = 4096, 16
_TIME = (
    r"(?:\d{1,4}[-/.]\d\d?[-/.]\d{1,4}[ T_,]+)?\d\d?:\d\d:\d\d(?:\.\d+(?:,\d{3}(?=\]))?|[,:]\d{3}(?=[\s\]]))?"
)
_CLOCK = rf"{_TIME}(?:[ ]?[AP]M|Z)?"
_ARROW = r"(?:-+>|=>|>>?|→|<-|<<)"
_STAMP = re.compile(
    rf"""\s*(?:
        \[(?:[A-Za-z]{{3}}\ [A-Za-z]{{3}}\ +\d+\ )?(?P<bracketed>{_CLOCK})(?:\ \d{{4}})?\]\s*(?:{_ARROW}|:)?
        | (?P<clock>{_CLOCK})(?:\s*{_ARROW}|:?\s|[,;|])
        | \[\s*(?P<seconds>\d+\.\d+)(?:\s+\d+\.\d+)?\](?=\s*[^\s,])
        | [EWIDV]\ \((?P<milliseconds>\d+)\)\ [\w.-]+:
    )\s*(?:(?:<\w{{3}}>\ [\w.-]+:|\[?R[Xx]\]?[:>]?(?=\s))\s*)?""",
    re.VERBOSE,
)
_WRAPPED = re.compile(
    r"""b(['"])(.*?)(?:\\r)?(?:\\n)?\1|/\*(.*)\*/|[<(\[{]([^<>]*)[>)\]}],?|\$(.*?)(?:;|\*\w\w)?"""
)
_TELEPLOT = re.compile(r">([^:]+):(\d+):([^:;]+)")
_DIGITS = r"[-+]?(?:\d+(?:{0}\d+|\.)?|\.\d+)(?:[eE][-+]?\d+)?"
# A number that ends a label, as in `Sensor 1: 12.5`, is no value.
_VALUE = r"(?<![^\s:=,;|>(\[])(?P<value>(?>{0})(?!-(?!-*>))|(?i:-?nan|-?inf|ovf|null|none)\b)"
_LABEL_ENDS = r"""(?<=[A-Za-z] )\d\d?(?: ?[(\[][^)\]]*[)\]])?"? ?[:=]"""
_VALUES = {
    mark: re.compile(f"(?!{_LABEL_ENDS})" + _VALUE.format(_DIGITS.format(pattern)))
    for mark, pattern in ((".", r"\."), (",", ","))
}
_LABELLED_COMMA = re.compile(r"([^\d,]+)[:=] ?-?\d+,\d")
_GLUED = re.compile(r"(?:[A-Za-z]-?\d+(?:\.\d+)?[ ,;\t]*){2,}")
_COMMA_BEFORE_UNIT = re.compile(
    r"[:=] ?-?\d+,\d+ ?(?![eE][-+\d])[^\W\d]|^-?\d+,\d+ ?(?![eE][-+\d])[^\W\d][^,]*$"
)
_LABEL_MARK = re.compile(r"\s*(?:[:=]|-+>|=>)[\s\[(]*$")


class Field(NamedTuple):
    """A value, with "" for a label or unit that the line does not give. Its digits are `line[at:end]`."""

    label: str
    value: float
    unit: str
    at: int
    end: int


class Line(NamedTuple):
    """What a line holds.

    Attributes:
        stamp: When the monitor received it, as a clock time or in seconds; "" if it does not say.
        text: What the board sent, without the stamp or any brackets round it.
        fields: Its values. A header or a message has none.
    """

    stamp: str
    text: str
    fields: tuple[Field, ...]


def plain_line(line: str) -> str:
    """Without a terminal's colours, or what a trip through a spreadsheet adds."""
    if "\x1b" in line:
        line = _COLOURS.sub("", line)
    if line.startswith('"') and "{" not in line and '":' not in line:
        line = line.replace('"', "")
    return line if line.isascii() else line.translate(_PLAIN_DIGITS)


def parse_line(line: str) -> Line:
    """Read lines such as `10:00:00.020 -> 20,1.5`, `t:20,cuff:1.5` and `Pressure = 1.5 kPa`."""
    line = plain_line(line)
    stamp, text = "", line.strip()
    if match := _STAMP.match(line):
        stamp = match["bracketed"] or match["clock"] or match["seconds"] or f"{match['milliseconds']}e-3"
        text = line[match.end() :].strip()
    if (match := _WRAPPED.fullmatch(text)) and not re.match(r"[(\[][^(\[]*[)\]].", text.rstrip(",")):
        text = next(group for group in reversed(match.groups()) if group is not None)
    start = line.rfind(text)
    if match := _TELEPLOT.fullmatch(text):  # >name:milliseconds:value
        stamps = Field(
            f"{match[1]}_time", float(match[2]), "ms", start + match.start(2), start + match.end(2)
        )
        blanked = f" {match[1]}:{' ' * len(match[2])} {match[3]}"
        return Line(stamp, text, (stamps, *_fields(blanked, start)))
    return Line(stamp, text, _fields(text, start))


class LineReader:
    """`parse_line` for many lines: one that differs from an earlier one only in its numbers is quick."""

    def __init__(self) -> None:
        self._seen: dict[str, list[tuple[str, Line, list[int], int, int]]] = {}

    def __call__(self, line: str) -> Line:
        line = plain_line(line)
        alike = self._seen.get(outline := line.translate(_ZEROS), [])
        for model, parsed, named, stamp_at, text_at in alike:
            if not named or all(line[at] == model[at] for at in named):
                fields = [Field(a, _value(line[at:end]), u, at, end) for a, _, u, at, end in parsed.fields]
                stamp = line[stamp_at : stamp_at + len(parsed.stamp)]
                return Line(stamp, line[text_at : text_at + len(parsed.text)], tuple(fields))
        parsed = parse_line(line)
        stamp_at, text_at = line.find(parsed.stamp), line.rfind(parsed.text)
        if parsed.fields and stamp_at >= 0 and len(self._seen) < _MOST_OUTLINES and len(alike) < _MOST_ALIKE:
            # The digits of `ch1` and `H2O` belong to labels and units, and must match.
            numbers = {at for field in parsed.fields for at in range(field.at, field.end)}
            named = [at for at in range(text_at, len(line)) if line[at].isdigit() and at not in numbers]
            self._seen[outline] = [*alike, (line, parsed, named, stamp_at, text_at)]
        return parsed


def _fields(text: str, start: int) -> tuple[Field, ...]:
    if '"' in text:  # JSON, whose numbers may be quoted too
        text = re.sub(r'(?<=:)( ?)"([-\d][^"]*)"', r"\1 \2 ", text)
    if _GLUED.fullmatch(text):  # T20 P1.5
        found = re.finditer(r"([A-Za-z])([-\d.]+)", text)
        return tuple(
            Field(match[1], float(match[2]), "", start + match.start(2), start + match.end(2))
            for match in found
        )
    pattern = _VALUES[_decimal_mark(text)]
    matches = list(pattern.finditer(text))
    if not matches:
        return ()
    fields = []
    label = _between(text[: matches[0].start()], is_first=True)[1]
    ends = [*(match.start() for match in matches[1:]), len(text)]
    for match, end in zip(matches, ends, strict=True):
        unit, next_label = _between(text[match.end() : end], is_last=end == len(text))
        name, named_unit = split_label(label)
        value = _value(match["value"])
        fields.append(Field(name, value, _unit(unit, named_unit), start + match.start(), start + match.end()))
        label = next_label
    return tuple(fields)


def _value(spelt: str) -> float:
    return float("nan" if spelt[-1].isalpha() else spelt.replace(",", "."))


def _decimal_mark(text: str) -> str:
    """A comma is decimal only where something else parts the values, or there is just one."""
    if "," not in text or re.search(r"\d\.\d", text) or re.search(r"\d,\d+,-?\d", text):
        return "."
    if re.search(r"[;|\t].*\d", text) or _COMMA_BEFORE_UNIT.search(text):
        return ","
    labels = _LABELLED_COMMA.findall(text)
    return "," if any(names_a_role(label) and not is_time_name(label) for label in labels) else "."


@lru_cache(maxsize=1024)
def _unit(after: str, named: str) -> str:
    return agreed_unit(after, named) if is_known_unit(after) or not named else named


@lru_cache(maxsize=1024)
def _between(text: str, is_first: bool = False, is_last: bool = False) -> tuple[str, str]:
    """The text between two values, as the unit of the first and the label of the second."""
    if stated := re.search(r'(?i)"?\bunits?"? ?[:=] ?"?([^",;|]+)"?', text):
        rest = text[: stated.start()] + text[stated.end() :]
        return stated[1].strip(), _between(rest, is_first, is_last)[1]
    text = re.sub(r"\w+[:=] ?[A-Za-z]\w* (?=\w)", ",", text)  # a label whose value is a word
    is_marked = bool(_LABEL_MARK.search(text)) and not (">" in text and seconds_in(text))
    plain = _LABEL_MARK.sub("", text).replace("§", " ").rstrip(" ([")
    pieces = [piece.strip(" '\">{}") for piece in re.split(r"[,;|\t](?![^(]*\))", plain)]
    if is_first:
        return "", next((piece for piece in reversed(pieces) if piece), "")
    if len(pieces) > 1 or is_last:
        unit = _closed(pieces[0])
        rest_pieces = [piece for piece in pieces[1:] if piece]
        if not unit and len(rest_pieces) > (is_marked and not is_last) and is_known_unit(rest_pieces[0]):
            unit = rest_pieces.pop(0)  # the unit has a cell of its own
        return unit_in_remark(unit), rest_pieces[-1] if rest_pieces else ""
    words = pieces[0].split()
    for count in range(len(words) - is_marked, 0, -1):
        unit = " ".join(words[:count])
        before_capital = is_marked and unit.islower() and words[count][0].isupper()
        if (
            (count == 1 and (before_capital or not text[0].isspace()))
            or is_known_unit(unit)
            or (unit[0] in "([" and is_unit(unit))
        ):
            return unit_in_remark(_closed(unit)), " ".join(words[count:])
    return "", pieces[0]


def _closed(unit: str) -> str:
    """Without brackets round it, or the one that closes `(92 mmHg)`."""
    return unit.strip("()[] ") if unit[:1] in "([" or "(" not in unit else unit
