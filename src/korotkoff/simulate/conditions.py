"""The setting of one measurement, and the named conditions that make it hard."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from korotkoff.errors import KorotkoffError
from korotkoff.simulate.devices import Device, draw_device
from korotkoff.simulate.draws import Rng, log_uniform, sometimes
from korotkoff.simulate.intrusions import Intrusion
from korotkoff.simulate.rooms import Room, draw_room
from korotkoff.simulate.subjects import Subject

# A stored run names the version that it learnt from, so a released version's recordings never change.
# In version 1 the taps come about 30 ms too early in the pulse, and sensors add no delay.
VERSIONS = (1, 2)
VERSION = VERSIONS[-1]


@dataclass(frozen=True)
class Ramp:
    """How the cuff is let down."""

    above_sbp_mmhg: float
    below_dbp_mmhg: float
    rate_mmhg_per_s: float
    slowing: float  # 0 is linear; at 1 the rate falls e-fold, as through a fixed leak
    stroke_s: float = 0.0  # between squeezes of a hand bulb; 0 for a smooth inflation


@dataclass(frozen=True)
class Scene:
    subject: Subject
    room: Room
    device: Device
    ramp: Ramp
    version: int = VERSION


def _aside(rng: Rng) -> Rng:
    """Give a stream for the draws that version 1 lacks, so that both versions draw the same people."""
    return rng.spawn(1)[0]


def draw_scene(subject: Subject, rng: Rng, version: int = VERSION) -> Scene:
    """Pan 2017's protocol, a linear 2 to 3 mmHg/s, in any room and through any device."""
    if version not in VERSIONS:
        raise KorotkoffError(
            f"the simulator has no version {version!r}", f"Choose from {', '.join(map(str, VERSIONS))}"
        )
    ramp = Ramp(
        rng.uniform(25, 50), rng.uniform(20, 34), rng.uniform(2, 3), sometimes(rng, 0.3, rng.uniform(0, 0.3))
    )
    scene = Scene(subject, draw_room(rng), draw_device(rng), ramp, version)
    if version == 1:
        return scene
    at_dbp_s, more_s = _aside(rng).uniform((0.012, 0.0), (0.04, 0.05)).tolist()
    return _with(scene, "voice", transit_s=(at_dbp_s, at_dbp_s + more_s))


def _with(scene: Scene, part: str, **changes: Any) -> Scene:
    if part == "voice":
        return _with(scene, "subject", voice=replace(scene.subject.voice, **changes))
    return replace(scene, **{part: replace(getattr(scene, part), **changes)})


def _pressures(scene: Scene, rng: Rng, sbp_mmhg: tuple[float, float], dbp_mmhg: tuple[float, float]) -> Scene:
    dbp = rng.uniform(*dbp_mmhg)
    return _with(scene, "subject", sbp_mmhg=max(rng.uniform(*sbp_mmhg), dbp + 25), dbp_mmhg=dbp)


def _gap(scene: Scene, rng: Rng) -> Scene:
    scene = _pressures(scene, rng, (150, 200), (80, 105))  # gaps are found in hypertension (Cavallini 1996)
    top = rng.uniform(0.65, 0.82)
    return _with(scene, "voice", gap=(top - rng.uniform(0.12, 0.3), top))


def _fast_deflation(scene: Scene, rng: Rng) -> Scene:
    return _with(scene, "ramp", rate_mmhg_per_s=rng.uniform(3.5, 7), slowing=rng.uniform(0, 1))


def _noisy(scene: Scene, rng: Rng) -> Scene:
    events = {"clicks_per_s": log_uniform(rng, 0.3, 2), "rubs_per_s": log_uniform(rng, 0.03, 0.3)}
    return _with(
        scene, "room", click_db=rng.uniform(12, 30), phrases_per_s=sometimes(rng, 0.5, 0.15), **events
    )


def _persistent(scene: Scene, rng: Rng) -> Scene:
    return _with(scene, "voice", thump_db=rng.uniform(-8, -3), thump_fade_db_per_mmhg=rng.uniform(0.02, 0.25))


Condition = Callable[[Scene, Rng], Scene]

HARD: dict[str, Condition] = {
    "fibrillation": lambda s, rng: _with(
        s, "subject", rhythm="fibrillation", pulse_rate_bpm=rng.uniform(60, 120)
    ),
    "ectopic": lambda s, rng: _with(s, "subject", rhythm="ectopic"),
    "slow-pulse": lambda s, rng: _with(s, "subject", pulse_rate_bpm=rng.uniform(40, 50)),
    "fast-pulse": lambda s, rng: _with(s, "subject", pulse_rate_bpm=rng.uniform(110, 180)),
    "gap": _gap,
    "motion": lambda s, rng: _with(s, "room", motions_per_s=rng.uniform(0.05, 0.15)),
    "low-pressure": lambda s, rng: _pressures(s, rng, (70, 95), (40, 55)),
    "high-pressure": lambda s, rng: _pressures(s, rng, (170, 230), (95, 130)),
    "fast-deflation": _fast_deflation,
    "noisy": _noisy,
    "persistent": _persistent,
    "low-rate": lambda s, rng: _with(s, "device", decimation=int(rng.choice([2, 4]))),
}
# In neither blend. The bundled weights have met other clocks and microphones, but no gain control or echo.
HELD_OUT: dict[str, Condition] = {
    "ticking": lambda s, rng: _with(s, "room", ticks_per_s=rng.uniform(0.7, 2)),
    "gain-control": lambda s, rng: _with(s, "device", gain_control=True),
    "echo": lambda s, rng: _with(s, "device", echo_s=rng.uniform(0.06, 0.2)),
    "thin-microphone": lambda s, rng: _with(s, "device", low_cut_hz=rng.uniform(120, 220), high_cut_hz=900.0),
}


def _intruding(kind: str, against_taps_db: tuple[float, float]) -> Condition:
    def condition(scene: Scene, rng: Rng) -> Scene:
        intrusion = Intrusion(kind, scene.subject.voice.loudness_db + rng.uniform(*against_taps_db))
        return _with(scene, "room", intrusions=(*scene.room.intrusions, intrusion))

    return condition


def _hand_pump(scene: Scene, rng: Rng) -> Scene:
    """A bulb fills the cuff in strokes, and its screw valve lets it down fast at first, then slowly."""
    fall = {"rate_mmhg_per_s": rng.uniform(2, 4.5), "slowing": rng.uniform(0.5, 1.5)}
    return _with(scene, "ramp", stroke_s=rng.uniform(0.6, 1.2), **fall)


def _lingering(scene: Scene, rng: Rng) -> Scene:
    """The sound drops at DBP, and what is left takes many beats to go."""
    thump = {"thump_db": rng.uniform(-18, -7), "thump_fade_db_per_mmhg": log_uniform(rng, 0.25, 1.2)}
    return _with(scene, "voice", last_db=rng.uniform(-8, 0), knock_db=rng.uniform(-45, -22), **thump)


def _other_microphone(scene: Scene, rng: Rng) -> Scene:
    """From a contact microphone that hears only bass to a phone that hears none."""
    modes = [
        (
            log_uniform(rng, 45, 700),
            log_uniform(rng, 2, 9),
            sometimes(rng, 0.75, log_uniform(rng, 1, 8), -0.9),
        )
        for _ in range(rng.integers(1, 4))
    ]
    steep_cut_hz = sometimes(rng, 0.35, log_uniform(rng, 100, 400))
    low_cut_hz = log_uniform(rng, 10, 60 if steep_cut_hz else 200)
    return _with(scene, "device", modes=tuple(modes), steep_cut_hz=steep_cut_hz, low_cut_hz=low_cut_hz)


def _other_taps(scene: Scene, rng: Rng) -> Scene:
    """Taps that ring longer, swell slowly, split in two, murmur loudly or keep looser time."""
    choices = [
        {"ring_cycles": rng.uniform(0.8, 2.5), "attack_s": log_uniform(rng, 0.004, 0.03)},
        {"snap_gain": log_uniform(rng, 0.01, 0.3), "murmur_gain": log_uniform(rng, 0.003, 0.05)},
        {"first_db": rng.uniform(-22, -8), "rise_mmhg": rng.uniform(12, 35)},
        {"split_db": rng.uniform(-10, 2)},
        {"murmur_gain": log_uniform(rng, 0.05, 0.5), "murmur_s": rng.uniform(0.1, 0.22)},
        {"scatter_s": log_uniform(rng, 0.003, 0.02), "jitter_db": rng.uniform(1.5, 4)},
        {"travel": rng.uniform(0.1, 1.4)},
    ]
    for changes in choices:
        if rng.random() < 0.4:
            scene = _with(scene, "voice", **changes)
    return _with(scene, "subject", upstroke_s=rng.uniform(0.09, 0.21))


def _slow_logger(scene: Scene, rng: Rng) -> Scene:
    """A microcontroller reads the pressure seldom, and in coarse steps."""
    step_mmhg = log_uniform(rng, 0.1, 1.5)
    return _with(scene, "device", cuff_rate_hz=log_uniform(rng, 20, 100), cuff_step_mmhg=step_mmhg)


def _late_peak(scene: Scene, rng: Rng) -> Scene:
    """As the artery opens, a reflected wave rounds the cuff's pulse, and its peak jumps later."""
    return _with(scene, "subject", reflection=rng.uniform(0.25, 0.7), reflection_s=rng.uniform(0.09, 0.17))


def _soft_start(scene: Scene, rng: Rng) -> Scene:
    return _with(scene, "voice", first_db=rng.uniform(-22, -8), rise_mmhg=rng.uniform(8, 25))


def _early_gap(scene: Scene, rng: Rng) -> Scene:
    """At any pressure, only a few taps come before the gap."""
    top = rng.uniform(0.72, 0.9)
    return _with(scene, "voice", gap=(top - rng.uniform(0.12, 0.35), top), first_db=rng.uniform(-8, 0))


def _early_thumps(scene: Scene, rng: Rng) -> Scene:
    """At DBP the sounds step earlier in the pulse, and may be little softer than the last tap."""
    thump = {"thump_db": rng.uniform(-20, 0), "thump_fade_db_per_mmhg": log_uniform(rng, 0.2, 2)}
    return _with(scene, "voice", thump_lead_s=rng.uniform(0.015, 0.055), **thump)


# What laboratories add to a clinic, each with its chance in the `everyday` blend.
_EVERYDAY: dict[str, tuple[Condition, float]] = {
    "clatter": (_intruding("clatter", (-10, 10)), 0.3),
    "muscle": (_intruding("muscle", (-22, -4)), 0.14),
    "talking": (_intruding("talking", (-16, 4)), 0.13),
    "clock": (_intruding("clock", (-16, 4)), 0.14),
    "footsteps": (_intruding("footsteps", (-16, 4)), 0.1),
    "rustle": (_intruding("rustle", (-16, 4)), 0.13),
    "traffic": (_intruding("traffic", (-22, -2)), 0.2),
    "hand-pump": (_hand_pump, 0.15),
    "coarse-cuff": (lambda s, rng: _with(s, "device", cuff_step_mmhg=log_uniform(rng, 0.25, 1)), 0.1),
    "lingering": (_lingering, 0.15),
    "other-microphone": (_other_microphone, 0.4),
    "other-taps": (_other_taps, 0.6),
}
# Version 1's blends draw none of these.
_SINCE_VERSION_2: dict[str, tuple[Condition, float]] = {
    "slow-sensor": (lambda s, rng: _with(s, "device", cuff_cut_hz=log_uniform(rng, 3, 20)), 0.2),
    "latency": (lambda s, rng: _with(s, "device", latency_s=rng.uniform(0.01, 0.15)), 0.2),
    "slow-logger": (_slow_logger, 0.08),
    "late-peak": (_late_peak, 0.5),
    "soft-start": (_soft_start, 0.15),
    "early-gap": (_early_gap, 0.14),
    "early-thumps": (_early_thumps, 0.35),
    "heave": (lambda s, rng: _with(s, "voice", heave_db=rng.uniform(-20, 3)), 0.35),
}
DOOR_DB = 12.0
EVERYDAY = {name: condition for name, (condition, _) in (_EVERYDAY | _SINCE_VERSION_2).items()}


def _quiet_clinic(scene: Scene, rng: Rng) -> Scene:
    """Pan 2017 recorded in a quiet room."""
    events = ("clicks_per_s", "rubs_per_s", "phrases_per_s")
    scene = _with(scene, "room", **{name: getattr(scene.room, name) / 2 for name in events})
    return _with(scene, "voice", loudness_db=scene.subject.voice.loudness_db + 2)


def _no_taps(scene: Scene, rng: Rng) -> Scene:
    return _with(scene, "voice", loudness_db=-60.0)


def _mixed(scene: Scene, rng: Rng) -> Scene:
    """Any blend of the hard conditions, with the sounds anywhere in the deflation, or absent."""
    scene = _with(scene, "ramp", above_sbp_mmhg=rng.uniform(10, 70), below_dbp_mmhg=rng.uniform(8, 45))
    for name, condition in HARD.items():
        if rng.random() < {"fast-deflation": 0.4, "noisy": 0.25, "low-rate": 0.15}.get(name, 0.07):
            scene = condition(scene, rng)
    return _no_taps(scene, rng) if rng.random() < 0.06 else scene


def _blend(scene: Scene, chances: dict[str, tuple[Condition, float]], rng: Rng) -> Scene:
    for condition, chance in chances.values():
        if rng.random() < chance:
            scene = condition(scene, rng)
    return scene


def _everyday(scene: Scene, rng: Rng) -> Scene:
    """Any blend of the everyday conditions and the hard ones."""
    scene = _mixed(_blend(scene, _EVERYDAY, rng), rng)
    return scene if scene.version == 1 else _blend(scene, _SINCE_VERSION_2, _aside(rng))


def _laboratory(scene: Scene, rng: Rng) -> Scene:
    """The everyday blend behind a closed door. Clatter comes through the stethoscope itself, and stays."""
    scene = _everyday(scene, rng)
    muffled = (
        noise if noise.kind == "clatter" else replace(noise, level_db=noise.level_db - DOOR_DB)
        for noise in scene.room.intrusions
    )
    return _with(scene, "room", intrusions=tuple(muffled))


CONDITIONS: dict[str, Condition] = {
    "healthy": _quiet_clinic,
    **HARD,
    **HELD_OUT,
    **EVERYDAY,
    "no-taps": _no_taps,
    "mixed": _mixed,
    "everyday": _everyday,
    "laboratory": _laboratory,
}


def find_condition(name: str) -> Condition:
    if name not in CONDITIONS:
        raise KorotkoffError(
            f"there is no simulated condition {name!r}", f"Choose from {', '.join(CONDITIONS)}"
        )
    return CONDITIONS[name]
