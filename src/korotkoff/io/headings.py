"""Find the unit in a column's label, wherever it stands, and tell a unit from a remark."""

from __future__ import annotations

import re
from functools import lru_cache

from korotkoff.io.names import seconds_in, squash, word_set, words
from korotkoff.io.units import (
    RAW_WORDS,
    is_known_unit,
    is_no_unit,
    is_raw_unit,
    mmhg_in,
    pressure_unit,
    ratio_of,
)

_OPENING, _CLOSING = r"(\[{<\uff08", r")\]}>\uff09"
_BRACKETS = re.compile(rf"[{_OPENING}]((?:[^{_OPENING}{_CLOSING}]|[(\[][^()\[\]]*[)\]])*)[{_CLOSING}]")
_WORD_EDGE = re.compile(
    r"[\W_]+|(?<=[a-z])(?=[A-Z])|(?<=\d)(?=\D)|(?<=\D)(?=\d)|(?i:(?<=cuff)|(?<=pressure))"
)
_GLUED = re.compile(r"(?:mmhg|cmh2o|kpa|hpa|mbar|torr)$", re.IGNORECASE)
_SCALED = re.compile(
    r"(?<![a-z])(?:[x×*/]|times|div) ?_?10+(?!\d)|(?<![\d.])10+ ?[x×](?![a-z])", re.IGNORECASE
)
_SPELLINGS = {squash(unit): unit for unit in ("mmHg", "kPa", "hPa", "Pa", "cmH2O", "V", "mV", "mbar", "psi")}
_NAME_OR_PHRASE = re.compile(r"[A-Z][^\W\dA-Z_]{3,}|[^\W\d_]{2,}(?: [^\W\d_]{2,})+")
_SOUNDS_LIKE_A_UNIT = re.compile(
    r"(?i)bar|pas[ck]|torr|merc|water|inch|met[er]{2}|kilo|mill?i|pound| per |s$"
)
_AFTER_NAME = re.compile(r"(?i:pressure|cuff)(?: in | ?/ ?)(\S+)$")
_USUAL_UNITS = (
    "mmhg kpa hpa mbar bar psi torr cmh2o mmh2o inh2o inhg cmhg millibar pascal kilopascal hectopascal"
)
_NEAR_A_UNIT = re.compile(
    "|".join(
        f"{unit[:at]}.?{unit[at + lost :]}s?"
        for unit in _USUAL_UNITS.split()
        for at in range(len(unit) + 1)
        for lost in (0, 1)
    ),
    re.IGNORECASE,
)
_DAMAGE = re.compile(r"\ufffd|[a-z][?*#@~^$][a-z]", re.IGNORECASE)
_MOST_UNIT_WORDS = 7
_LONGEST_SHORT_REMARK = 8

# What people put in brackets that is no unit: a place, a step of processing, a source, a person's part.
_REMARKS = word_set(
    """
    left right l r lt rt la ra links rechts
    upper lower arm forearm wrist leg thigh calf ankle finger toe brachial
    radial proximal distal inner outer top bottom main aux cuff bladder line pump valve air pressure bp nibp
    adult child small medium large sitting seated standing supine lying rest resting exercise baseline pre
    post before after inflation deflation inflating deflating inflate deflate hold idle ok raw filtered filt
    unfiltered smooth smoothed lowpass highpass lp hp lpf hpf dc ac mean avg average averaged median
    calibrated cal corrected scaled converted zeroed tared resampled interpolated clean cleaned processed
    original orig copy new old final measured actual true estimated est calc calculated computed derived
    simulated sim gauge gage relative rel differential diff absolute abs total static analog analogue
    digital sensor transducer probe channel chan ch input output in out port device monitor rig board pc
    host data signal value values wave waveform trace reading run trial test take session visit repeat rep
    subject patient ref reference control manual auto automatic observer obs nurse model predicted cnn
    auscultatory oscillometric invasive first second third a b c d x y i ii iii omron hokanson biopac
    vernier pasco honeywell finapres finometer arduino powerlab labchart
    """
)


@lru_cache(maxsize=4096)
def split_label(label: str) -> tuple[str, str]:
    """Name and unit. A unit in closing brackets leaves the name; one that stands elsewhere stays in it."""
    label = " ".join(label.split())
    if len(label) > 200:
        return label, ""
    brackets = list(_BRACKETS.finditer(label))
    outside = _BRACKETS.sub(" ", label)
    found = [(unit_in_remark(match[1]), match) for match in reversed(brackets)]
    unit, match = max(found, key=lambda pair: _certainty(pair[0]), default=("", None))
    named = _unit_in_name(label if not unit else outside)
    if match is None or _certainty(named) > _certainty(unit) <= 1:
        return label, named
    is_whole = unit == match[1].strip()
    if mmhg_in(unit):
        others = [other for other in (named, *(other for other, _ in found)) if mmhg_in(other)]
        if scaled := _SCALED.search(outside):
            unit = f"{unit} {scaled[0]}"
        for other in others if not scaled else ():
            unit = agreed_unit(unit, other)
    name = label[: match.start()].rstrip(" _")
    return name if unit and is_whole and name and match.end() == len(label) else label, unit


def bare_name(label: str) -> str:
    """Without a closing unit or short remark, so that `Cuff` finds `Cuff (left)`."""
    label = " ".join(label.split())
    last = next((match for match in _BRACKETS.finditer(label) if match.end() == len(label)), None)
    if last is None or not last.start() or last[1].isdigit():
        return label
    is_dropped = len(last[1].strip()) <= _LONGEST_SHORT_REMARK or is_known_unit(last[1])
    return label[: last.start()].rstrip(" _") if is_dropped else label


def unread_remark(name: str) -> str:
    """Bracketed words that are taken for a name or a remark, but are not known to be one."""
    remarks = (match[1].strip() for match in _BRACKETS.finditer(name))
    return next(
        (text for text in remarks if _NAME_OR_PHRASE.fullmatch(text) and not _only_remarks(words(text))), ""
    )


def agreed_unit(stated: str, in_name: str) -> str:
    """One unit from two places. Two different units of pressure give a text that no one can convert."""
    if is_no_unit(stated):
        return in_name
    first, second = pressure_unit(stated), pressure_unit(in_name)
    if first and second and ratio_of(stated, in_name) != 1:
        if first.mmhg == second.mmhg:
            return stated if first.is_absolute else in_name
        return f"{stated} or {in_name}"
    return stated


@lru_cache(maxsize=4096)
def unit_in_remark(text: str) -> str:
    """The unit that bracketed text states, known or not, or "" if it only remarks on the channel."""
    text = text.strip()
    if is_no_unit(text):
        return ""
    if is_known_unit(text):
        return text
    parts = words(text)
    if span := _pressure_span(text):
        rest = f"{text[: span[0]]} {text[span[1] :]}"
        # `mmHg/s`, `mmHg x10` and `tenths of mmHg` hold a unit of pressure and are not one.
        changed = re.search(r"[/*×^%]|tenth|hundredth", rest) or _SCALED.search(rest)
        clause = next(
            part for part in re.split("[,;]", f"{text[: span[0]]}\0{text[span[1] :]}") if "\0" in part
        )
        return text if changed or not _only_remarks(words(clause)) else _spelt(text[slice(*span)])
    if (
        _is_garbled_unit(text)
        or not RAW_WORDS.isdisjoint(parts)
        or re.search(r"%|\d[ -]?(?:bit|m?V|mA)$", text)
    ):
        return text
    if _only_remarks(parts) or re.fullmatch(r"[A-Za-z]*[ #-]?\d[\w .-]*", text):  # a part number or a setting
        return ""
    if any(is_known_unit(part) and part not in _REMARKS for part in parts) and len(parts) <= 3:
        return text
    if _NAME_OR_PHRASE.fullmatch(text) and not _SOUNDS_LIKE_A_UNIT.search(text):
        return ""
    is_phrase = (
        bool(re.search(r"[\s,;_-]|[a-z][A-Z]", text))
        and "/" not in text
        and "per" not in parts
        and not _REMARKS.isdisjoint(parts)
    )
    return "" if is_phrase else text


def stated_unit(cell: str) -> str:
    """The unit in a cell or field that is meant to hold one, so that even an unknown word is a unit."""
    text = match[1].strip() if (match := _BRACKETS.fullmatch(cell.strip())) else cell.strip()
    return "" if is_no_unit(text) else unit_in_remark(text) or text


def pressure_in_phrase(text: str) -> str:
    """The unit of pressure that some words of `text` spell, or ""."""
    span = _pressure_span(text)
    return _spelt(text[slice(*span)]) if span else ""


def _is_garbled_unit(text: str) -> bool:
    """Whether one character that was changed, lost or added would explain `text` as a unit of pressure."""
    if text.lower() in _REMARKS or re.fullmatch(
        r"[A-Z]+\d+|\w\w?", text
    ):  # a sensor's name, or too short to say
        return False
    # A mark inside a word is damage too, whatever the word was.
    return bool(_DAMAGE.search(text) or _NEAR_A_UNIT.fullmatch(re.sub(r"\s", "", text)))


def _only_remarks(parts: tuple[str, ...]) -> bool:
    return all(part in _REMARKS or re.fullmatch(r"\d+|to|of|the|\w{3,}(?:ed|ing)", part) for part in parts)


def _certainty(unit: str) -> int:
    if not unit:
        return 0
    if mmhg_in(unit):
        return 3
    return 2 if is_raw_unit(unit) or seconds_in(unit) or _pressure_span(unit) else 1


def _unit_in_name(name: str) -> str:
    if span := _pressure_span(name):
        unit, after = _spelt(name[slice(*span)]), name[span[1] :]
        if per := re.match(r" ?(?:/|[ _]per[ _]) ?_?(?:s|sec|second|min|v)\b", after, re.IGNORECASE):
            return unit + per[0]
        scaled = _SCALED.search(name)
        return f"{unit} {scaled[0]}" if scaled else unit
    if glued := _GLUED.search(name):
        return _spelt(glued[0])
    if after_name := _AFTER_NAME.search(name):
        return unit_in_remark(after_name[1])
    parts = words(name)
    if re.fullmatch(r"CH\d+m?V", name):
        return name.lstrip("CH0123456789")
    if last := re.search(r"(?:[\W_]|(?<=[a-z])(?=V$))(m?V|m?v|mA|%|au|AU|arb)$", name.strip()):
        return _spelt(last[1])
    last_word = re.split(r"[\s_]", name.strip())[-1]
    if len(last_word) > 3 and last_word != name.strip() and _is_garbled_unit(last_word):
        return last_word
    raw = [part for part in parts if part in RAW_WORDS]
    return _spelt(raw[-1]) if raw and len(parts) > 1 else ""


def _pressure_span(text: str) -> tuple[int, int] | None:
    """Where the longest run of words that spells a unit of pressure stands."""
    edges = list(_WORD_EDGE.finditer(text))
    starts, ends = [0, *(edge.end() for edge in edges)], [*(edge.start() for edge in edges), len(text)]
    pieces = [(start, end) for start, end in zip(starts, ends, strict=True) if end > start]
    spans = []
    for first, (start, _) in enumerate(pieces):
        if text[start].isdigit():  # the 10 of `Cuff 10 kPa` is no factor
            continue
        start -= text[start - 1 : start] == '"' and text[start:].lower().startswith(("h", "w"))
        for _, end in pieces[first : first + _MOST_UNIT_WORDS]:
            run = text[start:end]
            # `at` is a word, and the A of `cuff_mmHg_A` names a channel.
            is_word = re.fullmatch(r"(?i:at[adg]?|osi|.*[\s_][adg]|[acdmu][\s_-]+(?:pa|bar|psi|torr))", run)
            if not is_word and mmhg_in(run):
                spans.append((start, end))
    return max(spans, key=lambda span: (span[1] - span[0], span[0]), default=None)


def _spelt(unit: str) -> str:
    return _SPELLINGS.get(squash(unit), unit)
