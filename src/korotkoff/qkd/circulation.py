"""Solve the ventricle and artery model of Türkmen and İder (2001) at steady state.

    E(t)    = emax ((1 − floor) h(t) + floor)     h is a trapezoid that lasts ts
    q       = max(E V − Pap, 0) / rav             V returns to vlv at each beat
    dV/dt   = −q
    dPap/dt = (q − f) / cap
    df/dt   = (Pap − Pad) / l
    dPad/dt = (f − (Pad − pmin) / rsc) / cad

As in the paper, the trapezoidal rule steps these by 0.1 ms. The paper runs beat after beat until they
settle; here a root finder seeks the state that one beat returns to, which is the same and quicker.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.optimize import root

from korotkoff.errors import KorotkoffError
from korotkoff.recording import Floats
from korotkoff.result import Result

if TYPE_CHECKING:
    import pandas as pd

    from korotkoff.report.figures import Drawing

STEP_S = 1e-4
SEARCH_STEP_S = 1e-3  # for solvers that run many beats; moves times by about 0.1 ms
RISE_SHARE = 0.4  # of systole, over which elastance rises
ALIASES = {"vlv0": "vlv", "vlv(0)": "vlv", "v0": "vlv", "hr": "pulse_rate_bpm"}


def _parameter(default: float, unit: str, meaning: str, lowest: float, highest: float) -> Any:
    return field(default=default, metadata={"unit": unit, "meaning": meaning, "range": (lowest, highest)})


def systole_s(period_s: float) -> float:
    """Systole shortens with the square root of the beat's period, from the paper's 0.4 s at 1 s."""
    return 0.4 * math.sqrt(period_s)


@dataclass(frozen=True)
class Circulation:
    """The model's parameters, under the paper's symbols. The defaults are its Table 2.

    Example:
        >>> weaker = Circulation(emax=1.2, rsc=1.2689)

    The model is that of Türkmen and İder 2001, doi:10.1088/0967-3334/22/3/302.
    """

    rav: float = _parameter(0.025, "mmHg s/ml", "aortic valve resistance", 1e-3, 10)
    rsc: float = _parameter(0.85, "mmHg s/ml", "systemic resistance", 0.01, 100)
    cad: float = _parameter(0.06, "ml/mmHg", "distal compliance", 1e-3, 10)
    cap: float = _parameter(1.8, "ml/mmHg", "proximal compliance", 0.01, 100)
    emax: float = _parameter(2.0, "mmHg/ml", "peak elastance (contractility)", 0.01, 50)
    vlv: float = _parameter(130.0, "ml", "end-diastolic volume", 1, 1000)
    pmin: float = _parameter(30.0, "mmHg", "venous pressure", 0, 200)
    l: float = _parameter(0.012, "mmHg s²/ml", "blood inertance", 1e-4, 1)  # noqa: E741
    ts: float = _parameter(0.4, "s", "duration of systole", 0.05, 2)
    th: float = _parameter(1.0, "s", "period of a beat", 0.2, 4)
    floor: float = _parameter(0.01, "of emax", "diastolic elastance", 0, 0.5)

    def __post_init__(self) -> None:
        for parameter in fields(self):
            value, (lowest, highest) = getattr(self, parameter.name), parameter.metadata["range"]
            if not lowest <= value <= highest:
                raise KorotkoffError(
                    f"{parameter.name} = {value:g} is not a physical {parameter.metadata['meaning']}",
                    f"Give a value from {lowest:g} to {highest:g} {parameter.metadata['unit']}",
                )
        if self.ts >= self.th:
            raise KorotkoffError(
                f"systole (ts = {self.ts:g} s) does not end within the beat (th = {self.th:g} s)",
                "Give a shorter ts, or leave it out so that it follows the pulse rate",
            )

    @classmethod
    def from_settings(cls, settings: Mapping[str, object]) -> Circulation:
        """Table 2 with changes. `pulse_rate_bpm` sets `th`, and `ts` follows `th` unless it is given."""
        names = [*(parameter.name for parameter in fields(cls)), "pulse_rate_bpm"]
        values = {}
        for given, value in settings.items():
            name = ALIASES.get(given.lower(), given.lower())
            if name not in names:
                raise KorotkoffError(f"the model has no parameter {given!r}", f"Use {', '.join(names)}")
            try:
                values[name] = float(str(value))
            except ValueError:
                raise KorotkoffError(f"{given} = {value!r} is not a number", "Write it like 1.2") from None
        if (rate_bpm := values.pop("pulse_rate_bpm", None)) is not None:
            if "th" in values:
                raise KorotkoffError("th and pulse_rate_bpm both set the period", "Give only one")
            if not 15 <= rate_bpm <= 300:
                raise KorotkoffError(f"pulse_rate_bpm = {rate_bpm:g} is not physical", "Give 15 to 300")
            values["th"] = 60 / rate_bpm
        if 0 < values.get("th", 0) < math.inf:
            values.setdefault("ts", systole_s(values["th"]))
        return cls(**values)

    def elastance(self, time_s: Floats) -> Floats:
        shape = np.interp(time_s / self.ts, [0, RISE_SHARE, 0.9, 1], [0, 1, 1, 0])
        return self.emax * ((1 - self.floor) * shape + self.floor)


@dataclass(frozen=True)
class QkPoint:
    cuff_mmhg: float
    qk_ms: float


@dataclass(frozen=True, eq=False)
class ModelBeat(Result):
    """One beat of the model. Times count from the start of contraction, which stands for the Q onset."""

    _SHOWN = ("sbp_mmhg", "dbp_mmhg", "qkd_ms", "pre_ejection_ms", "propagation_ms", "stroke_volume_ml")

    dbp_mmhg: float
    sbp_mmhg: float
    qkd_ms: float
    pre_ejection_ms: float
    propagation_ms: float
    systolic_peak_ms: float
    valve_closes_ms: float
    stroke_volume_ml: float
    parameters: Circulation
    time_s: Floats = field(repr=False)
    ventricle_mmhg: Floats = field(repr=False)
    aorta_mmhg: Floats = field(repr=False)
    brachial_mmhg: Floats = field(repr=False)

    def qk_ms(self, cuff_mmhg: Floats) -> Floats:
        """When the brachial upstroke first passes each cuff pressure; NaN outside DBP to SBP."""
        time_ms = 1000 * self.time_s
        rising = (time_ms > self.qkd_ms) & (time_ms < self.systolic_peak_ms)
        rising &= self.brachial_mmhg > self.dbp_mmhg
        time_ms = np.r_[self.qkd_ms, time_ms[rising], self.systolic_peak_ms]
        pressure = np.r_[self.dbp_mmhg, self.brachial_mmhg[rising], self.sbp_mmhg]
        return np.interp(cuff_mmhg, np.maximum.accumulate(pressure), time_ms, left=np.nan, right=np.nan)

    def qk_curve(self, points: int = 41) -> list[QkPoint]:
        """Q-K at evenly spaced cuff pressures from DBP to SBP."""
        cuff_mmhg = np.linspace(self.dbp_mmhg, self.sbp_mmhg, points)
        return list(map(QkPoint, cuff_mmhg.tolist(), self.qk_ms(cuff_mmhg).tolist()))

    def to_frame(self) -> pd.DataFrame:
        """A row for each time step, with the three pressures."""
        import pandas as pd

        names = ("time_s", "ventricle_mmhg", "aorta_mmhg", "brachial_mmhg")
        return pd.DataFrame({name: getattr(self, name) for name in names})

    def plot(self) -> Drawing:
        """The brachial pressure, and Q-K along its rise."""
        from korotkoff.qkd.report.model_page import brachial_figure

        return brachial_figure(self)


def run_circulation(model: Circulation | None = None) -> ModelBeat:
    """The steady beat of `model`, or of the paper's Table 2.

    Raises:
        KorotkoffError: These parameters give no steady pulse.

    Example:
        >>> round(run_circulation().qkd_ms)
        64

    The model is that of Türkmen and İder 2001, doi:10.1088/0967-3334/22/3/302.
    """
    model = model or Circulation()
    if model.emax * model.vlv <= model.pmin:
        raise KorotkoffError(
            f"there is no steady pulse: the ventricle's highest pressure (emax × vlv = "
            f"{model.emax * model.vlv:g} mmHg) cannot open the valve against pmin = {model.pmin:g} mmHg",
            "Raise emax or vlv, or lower pmin",
        )
    state = _even_state(model, (model.pmin + min(model.emax * model.vlv, 130 + model.pmin)) / 2)
    for step_s in (SEARCH_STEP_S, STEP_S):  # the coarse answer starts the fine
        state = _settle(model, state, step_s)
    return _describe(model, _run_beat(model, state, STEP_S))


def match_beat(
    model: Circulation,
    dbp_mmhg: float,
    qkd_ms: float | None = None,
    *,
    stretch: float = 1.0,
) -> ModelBeat:
    """The steady beat with `rsc` solved to give this DBP and, if `qkd_ms` is given, `emax` to give that.

    `qkd_ms` is matched by the propagation time plus `stretch` times the pre-ejection time.
    """
    free = {}
    if qkd_ms is not None:  # the valve opens when rising elastance × volume reaches DBP
        share = min(max(qkd_ms - 20, 5) / stretch / (1000 * RISE_SHARE * model.ts), 0.7)
        free["emax"] = dbp_mmhg / model.vlv / share
    stroke_ml = max(model.vlv - 1.3 * dbp_mmhg / free.get("emax", model.emax), 3)
    mean_mmhg = dbp_mmhg + stroke_ml / (model.cap + model.cad) / 3
    free["rsc"] = max(mean_mmhg - model.pmin, 1) * model.th / stroke_ml

    def beat(unknowns: Floats) -> tuple[ModelBeat, Floats]:
        """Unknowns are the state, then the parameters' logarithms over their first guess, plus one."""
        values = np.array(list(free.values())) * np.exp(np.clip(unknowns[3:] - 1, -9, 9))
        trial = replace(model, **dict(zip(free, values.tolist(), strict=True)))
        rows = _run_beat(trial, unknowns[:3], SEARCH_STEP_S)
        return _describe(trial, rows), rows[-1, :3] - unknowns[:3]

    def mismatch(unknowns: Floats) -> Floats:
        try:
            found, drift = beat(unknowns)
        except KorotkoffError:  # the solver backs away from a step that loses the pulse
            return np.full(len(unknowns), 1e4)
        delay_ms = stretch * found.pre_ejection_ms + found.propagation_ms
        return np.r_[drift, found.dbp_mmhg - dbp_mmhg, [] if qkd_ms is None else delay_ms - qkd_ms]

    with suppress(KorotkoffError):
        first = replace(model, **free)
        guess = np.r_[_settle(first, _even_state(first, dbp_mmhg), SEARCH_STEP_S), np.ones(len(free))]
        solution = root(mismatch, guess, method="lm", tol=1e-6)
        if np.abs(solution.fun).max() < 0.02:
            return beat(solution.x)[0]
    wanted = f"DBP {dbp_mmhg:.0f} mmHg" + ("" if qkd_ms is None else f" and QKD {qkd_ms:.0f} ms")
    raise KorotkoffError(
        f"no steady state of the model has {wanted} at {60 / model.th:.0f} beats a minute",
        "Check the values and their units",
    )


def _even_state(model: Circulation, pressure_mmhg: float) -> Floats:
    return np.array([pressure_mmhg, (pressure_mmhg - model.pmin) / model.rsc, pressure_mmhg])


def _settle(model: Circulation, state: Floats, step_s: float) -> Floats:
    solution = root(lambda start: _run_beat(model, start, step_s)[-1, :3] - start, state, tol=1e-8)
    if not np.abs(solution.fun).max() < 1e-4:
        raise KorotkoffError("the model reaches no steady state", "Move the parameters nearer their defaults")
    return solution.x


def _run_beat(model: Circulation, state: Floats, step_s: float) -> Floats:
    """Rows of (Pap, f, Pad, V) from the start of a beat to its end, from a `state` of the first three."""
    steps = round(model.th / step_s)
    half = model.th / steps / 2
    drain = 1 / (model.rsc * model.cad)
    load = np.array([[0, -1 / model.cap, 0], [1 / model.l, 0, -1 / model.l], [0, 1 / model.cad, -drain]])
    implicit = np.linalg.inv(np.eye(3) - half * load)
    # The load is linear, so a step is a matrix product; as plain floats it is ten times quicker.
    (pp, pf, pd), (fp, ff, fd), (dp, df, dd) = (implicit @ (np.eye(3) + half * load)).tolist()
    pq, fq, dq = (implicit[:, 0] * half / model.cap).tolist()
    p0, f0, d0 = (implicit[:, 2] * 2 * half * drain * model.pmin).tolist()

    aorta, flow, distal = state.tolist()
    volume, outflow, rav = model.vlv, 0.0, model.rav
    rows = [aorta, flow, distal, volume]
    for elastance in model.elastance(2 * half * np.arange(1, steps + 1)).tolist():
        aorta, flow, distal = (
            pp * aorta + pf * flow + pd * distal + p0 + pq * outflow,
            fp * aorta + ff * flow + fd * distal + f0 + fq * outflow,
            dp * aorta + df * flow + dd * distal + d0 + dq * outflow,
        )
        volume -= half * outflow
        outflow = (elastance * volume - aorta) / (rav + half * elastance + pq)
        if outflow > 0:
            aorta, flow, distal = aorta + pq * outflow, flow + fq * outflow, distal + dq * outflow
            volume -= half * outflow
        else:
            outflow = 0.0
        rows += (aorta, flow, distal, volume)
    return np.array(rows).reshape(-1, 4)


def _describe(model: Circulation, rows: Floats) -> ModelBeat:
    aorta, flow, brachial, volume = rows.T
    time_s = np.linspace(0, model.th, len(rows))
    ventricle = model.elastance(time_s) * volume
    push = ventricle - aorta
    open_steps = np.flatnonzero(push > 0)
    filling = flow - (brachial - model.pmin) / model.rsc  # has the sign of the brachial slope
    peak = int(brachial.argmax())
    turns = np.flatnonzero((filling[:peak] <= 0) & (filling[1 : peak + 1] > 0))
    if not len(open_steps) or open_steps[0] < 2 or not (turns >= open_steps[0]).any():
        raise KorotkoffError(
            "the model has no steady pulse with a closed valve and a diastolic foot before its peak",
            "Move the parameters nearer their defaults",
        )

    def zero_ms(values: Floats, step: int) -> float:
        return float(1000 * time_s[1] * (step + values[step] / (values[step] - values[step + 1])))

    turns = turns[turns >= open_steps[0]]  # an earlier one is the last beat's ringing
    foot = int(turns[brachial[turns].argmin()])
    opens_ms, qkd_ms = zero_ms(push, open_steps[0] - 2), zero_ms(filling, foot)
    return ModelBeat(
        dbp_mmhg=float(brachial[foot : foot + 2].min()),
        sbp_mmhg=float(brachial[peak]),
        qkd_ms=qkd_ms,
        pre_ejection_ms=opens_ms,
        propagation_ms=qkd_ms - opens_ms,
        systolic_peak_ms=float(1000 * time_s[peak]),
        valve_closes_ms=float(1000 * time_s[open_steps[-1]]),
        stroke_volume_ml=float(volume[0] - volume[-1]),
        parameters=model,
        time_s=time_s,
        ventricle_mmhg=ventricle,
        aorta_mmhg=aorta,
        brachial_mmhg=brachial,
    )
