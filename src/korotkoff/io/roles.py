"""Which channel is the cuff, the sound, the ECG, the respiration and the pulse."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from korotkoff.errors import KorotkoffError
from korotkoff.io.channels import Channel, listed, select
from korotkoff.io.cuff_units import cuff_mmhg, thinned_if_long
from korotkoff.io.headings import split_label, unread_remark
from korotkoff.io.names import squash, words
from korotkoff.io.options import ReadOptions
from korotkoff.io.units import mmhg_in
from korotkoff.recording import ROLES, Floats

SLOWEST_SOUND_HZ = 400.0  # Korotkoff sounds reach about 200 Hz

# Best first. A final * takes any ending.
_WORDS = {
    "cuff": (
        "cuff* manschette* manguito brassard manchet* bracciale",
        "pressure* press druck presion pression",
    ),
    "sound": (
        "korot* ksound* stetho* steth estetosc* auscult*",
        "sound* mic microphon* mikrofon* audio pcg phono*",
    ),
    "ecg": ("ii mlii", "ecg* ekg* electrocardio*", "lead iii avr avl avf mcl"),
    "resp": ("resp respiration respiratory rsp", "breath breathing atmung respiracion pzt"),
    "pulse": ("abp art arterial ibp aortic radial", "pleth* ppg* bvp photopleth*", "pulse"),
}
_DERIVED = {"rate", "bpm", "hr", "quality", "flag", "label", "marker", "peak", "peaks", "envelope", "mean"}
_NOT_A_CUFF = {"osc", "oscillation", "oscillations", "ac", "pulse", "pulses", "target", "setpoint", "size"}
_NOT_A_CUFF |= {"sbp", "dbp", "map", "systolic", "diastolic", "sys", "dia", "temperature", "temp"}
_OTHER_PRESSURES = {
    "airway",
    "ambient",
    "atmospheric",
    "barometric",
    "venous",
    "finger",
    "mouth",
    "cvp",
    "icp",
}


def assign_roles(
    channels: Sequence[Channel], options: ReadOptions, is_audio: bool, notes: list[str]
) -> dict[str, Channel]:
    """Options first, then names and units. Adds to `notes` what is ambiguous or left unused."""
    roles = {role: select(channels, wanted, role) for role in ROLES if (wanted := getattr(options, role))}
    unfit: dict[Channel, str] = {}
    for role in ROLES:
        # A finger pulse recorded beside a cuff must not displace the cuff's own pulses.
        if role in roles or (role == "pulse" and "cuff" in roles):
            continue
        free = [channel for channel in channels if channel not in roles.values()]
        if role == "cuff":
            found = _cuff(free, options, notes, unfit)
        elif role == "sound" and is_audio:
            found = _audio(free, notes)
        else:
            found = _best(role, _usable(role, free, notes), notes)
        if found:
            roles[role] = found
    sound = roles.get("sound")
    if sound and _too_slow(sound, notes):
        del roles["sound"]
    cuff = roles.get("cuff")
    if cuff and not (cuff.unit or options.cuff_scale) and (remark := unread_remark(cuff.name)):
        notes.append(f"{remark!r} is no known unit, so {cuff} is read as mmHg; --cuff-scale changes that.")
    if not roles and len(unfit) == 1:
        return {"cuff": next(iter(unfit))}  # nothing else can be read, so its fault is the file's
    notes += [fault[0].upper() + fault[1:] for fault in unfit.values()]
    return roles


def dead_microphone(channels: Sequence[Channel], roles: Mapping[str, Channel], is_audio: bool) -> bool:
    """Whether a sound was recorded beside the cuff, and is left unused because it never changes."""
    free = [c for c in channels if c not in roles.values() and (c.rate_hz or 0) >= SLOWEST_SOUND_HZ]
    sounds = [c for c in free if is_audio or _rank("sound", c.name) is not None]
    return "cuff" in roles and "sound" not in roles and bool(sounds) and all(c.is_flat for c in sounds)


def names_a_role(label: str) -> bool:
    return any(_rank(role, split_label(label)[0]) is not None for role in ROLES)


def roles_named(name: str) -> set[str]:
    return {role for role in ROLES if _rank(role, name) is not None}


def may_be_cuff(name: str) -> bool:
    """Whether a remark about pressure could mean the channel of this name, or of none."""
    return _rank("cuff", name) is not None or squash(name) in ("", "p", "bp", "value")


def _rank(role: str, name: str) -> int | None:
    parts = words(name)
    if not _DERIVED.isdisjoint(parts):
        return None
    for rank, patterns in enumerate(_WORDS[role]):
        for pattern in patterns.split():
            if any(
                part.startswith(pattern[:-1]) if pattern[-1] == "*" else part == pattern for part in parts
            ):
                return rank
    return None


def _is_lead(channel: Channel) -> bool:
    """`I`, `V` and `V2` are leads only in millivolts: they are also anyone's default names."""
    return squash(channel.name).rstrip("123456") in ("i", "v") and squash(channel.unit) == "mv"


def _usable(role: str, channels: Sequence[Channel], notes: list[str]) -> list[tuple[int, Channel]]:
    ranked = []
    for channel in channels:
        rank = _rank(role, channel.name)
        if rank is None and role == "ecg" and _is_lead(channel):
            rank = len(_WORDS[role])
        if rank is None or (role == "sound" and _too_slow(channel, notes)):
            continue
        if channel.is_flat:
            notes.append(f"The {role} channel {channel} is flat and is left unused.")
        else:
            ranked.append((rank, channel))
    return ranked


def _too_slow(sound: Channel, notes: list[str]) -> bool:
    if not sound.rate_hz or sound.rate_hz >= SLOWEST_SOUND_HZ:
        return False
    notes.append(
        f"The sound channel {sound} is left unused: {sound.rate_hz:.4g} Hz is too slow to hold Korotkoff "
        f"sounds, which need at least {SLOWEST_SOUND_HZ:g} Hz."
    )
    return True


def _best(role: str, ranked: list[tuple[int, Channel]], notes: list[str]) -> Channel | None:
    top = min((rank for rank, _ in ranked), default=0)
    best = [channel for rank, channel in ranked if rank == top]
    if len(best) > 1 and role in ("cuff", "sound"):
        notes.append(f"The {role} channel is ambiguous: it could be {listed(best)}. Choose with --{role}.")
        return None
    if len(best) > 1:  # any lead or belt times the same events
        notes.append(f"Of {listed(best)}, the first is taken as {role}; --{role} chooses another.")
    return best[0] if best else None


def _cuff(
    channels: Sequence[Channel], options: ReadOptions, notes: list[str], unfit: dict[Channel, str]
) -> Channel | None:
    """Adds to `unfit` each pressure that might be the cuff but cannot be read as one, with the reason."""
    named, possible = [], []
    for channel in channels:
        parts, rank = set(words(channel.name)), _rank("cuff", channel.name)
        if parts & (_NOT_A_CUFF | _DERIVED) or _rank("sound", channel.name) is not None:
            continue
        if rank == 0:
            named.append(channel)
        elif parts & _OTHER_PRESSURES or _rank("pulse", channel.name) == 0:
            continue
        else:
            is_named = rank == 1 and squash(channel.unit) != "cmh2o"  # that unit suggests an airway
            if is_named or (mmhg_in(channel.unit) and _deflates(channel)):
                possible.append(channel)
    if not (named or possible) and options.cuff_scale and len(channels) == 1:
        return channels[0]
    fitting: dict[Channel, Floats] = {}
    faults = {}
    for channel in named or possible:
        try:
            mmhg = cuff_mmhg(thinned_if_long(channel), options, "the possible cuff channel")
        except KorotkoffError as error:
            faults[channel] = error.with_flags
            continue
        copy = next((other for other in fitting if _is_copy(channel, mmhg, other, fitting[other])), None)
        if copy and len(np.unique(mmhg)) <= len(np.unique(fitting[copy])):
            continue  # rounding to the coarser unit may have lost the pulses
        fitting = {other: values for other, values in fitting.items() if other is not copy} | {channel: mmhg}
    if fitting:
        return _best("cuff", [(0, channel) for channel in fitting], notes)
    if named:
        return named[0]  # reading it then fails, with the reason
    unfit |= faults
    return None


def _is_copy(channel: Channel, mmhg: Floats, other: Channel, other_mmhg: Floats) -> bool:
    """Whether a rig logs one pressure in two units."""
    return (
        mmhg_in(channel.unit) != mmhg_in(other.unit)
        and len(mmhg) == len(other_mmhg)
        and not (np.abs(mmhg - other_mmhg) > 1).any()
    )


def _deflates(channel: Channel) -> bool:
    """Whether a pressure with no telling name moves as a cuff does: far, and slowly."""
    known = channel.samples[np.isfinite(channel.samples)] * (mmhg_in(channel.unit) or 1)
    return len(known) >= 20 and np.ptp([part.mean() for part in np.array_split(known, 20)]) > 60


def _audio(channels: Sequence[Channel], notes: list[str]) -> Channel | None:
    live = [channel for channel in channels if not channel.is_flat]
    if channels and not live:
        notes.append("The sound is flat: every sample is the same. Check the microphone.")
    if len(live) == 2:
        pair = np.nan_to_num([channel.samples[:: len(channel.samples) // 200_000 + 1] for channel in live])
        levels = pair.std(axis=1)
        # One microphone on both tracks, a phone's two side by side, or an open input beside the real one.
        if levels.min() <= 0.02 * levels.max() or abs(np.corrcoef(pair)[0, 1]) > 0.5:
            louder = live[int(levels[1] > 1.01 * levels[0])]
            if not np.allclose(pair[0], pair[1], atol=0.01 * levels.max()):
                notes.append(f"The louder track, {louder}, is taken as the sound; --sound chooses another.")
            return louder
    return _best("sound", [(0, channel) for channel in live], notes)
