"""Compute Tables 3 to 6 of Türkmen and İder (2001), beside the printed values."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from korotkoff.qkd.circulation import Circulation, ModelBeat, match_beat, run_circulation

Row = dict[str, float | str]

PERTURBATION = 0.1  # the paper does not give its step
HELD_DBP_MMHG = 80.0
TIMES = ("qkd", "pre_ejection", "propagation")

# Sensitivities of DBP, SBP and TIMES; then of TIMES with DBP held.
TABLE_3 = {
    "emax": (0.28, 0.33, -0.56, -0.76, 0.0),
    "cap": (0.2, -0.14, 0.19, 0.21, 0.12),
    "cad": (0.004, 0.07, 0.09, -0.042, 0.46),
    "rsc": (0.62, 0.4, 0.46, 0.59, 0.12),
}
TABLE_4 = {"emax": (-0.77, -1.01, -0.12), "cap": (0.03, -0.04, 0.23), "cad": (0.06, -0.04, 0.35)}
TABLE_5 = {  # (emax, rsc): DBP, SBP, QKD, pre-ejection time
    (1.2, 1.2689): (79.92, 109.90, 103, 85),
    (1.5, 1.0367): (80.04, 115.75, 86, 68),
    (1.8, 0.9238): (80.15, 119.82, 75, 57),
    (2.1, 0.8532): (80.01, 122.66, 66, 49),
    (2.4, 0.8057): (79.82, 124.84, 60, 43),
    (2.7, 0.7720): (79.63, 126.66, 54, 38),
    (3.0, 0.7543): (80.04, 128.81, 51, 35),
    (3.3, 0.7365): (80.04, 130.35, 47, 32),
    (3.6, 0.7224): (80.05, 131.74, 44, 29),
    (3.9, 0.7110): (80.05, 133.00, 42, 27),
}
TABLE_6 = {  # (cap, cad): QKD, pre-ejection time
    (0.6, 0.04): (64, 51),
    (1.2, 0.04): (66, 51),
    (1.8, 0.04): (66, 51),
    (0.6, 0.08): (63, 52),
    (1.2, 0.08): (70, 52),
    (1.8, 0.08): (71, 52),
    (1.2, 0.12): (64, 52),
    (1.8, 0.12): (71, 52),
}


@dataclass(frozen=True)
class ModelTables:
    """Each value stands beside the paper's, whose column begins with `paper_`.

    Attributes:
        offset_ms: Our QKD less the paper's, averaged over Table 5.
    """

    table_3: tuple[Row, ...]
    table_4: tuple[Row, ...]
    table_5: tuple[Row, ...]
    table_6: tuple[Row, ...]
    offset_ms: float


def compute_tables() -> ModelTables:
    """All four tables, about the parameters of the paper's Table 2."""
    rest = run_circulation()
    raised = {
        name: replace(rest.parameters, **{name: getattr(rest.parameters, name) * (1 + PERTURBATION)})
        for name in TABLE_3
    }
    table_3: list[Row] = [
        {"parameter": name, **_beside(_sensitivities(rest, run_circulation(raised[name])), paper)}
        for name, paper in TABLE_3.items()
    ]
    table_4: list[Row] = []
    for name, held_paper in TABLE_4.items():
        beat = run_circulation(match_beat(raised[name], rest.dbp_mmhg).parameters)
        ours = {time: _sensitivities(rest, beat)[time] for time in TIMES}
        table_4.append({"parameter": name, "rsc": beat.parameters.rsc, **_beside(ours, held_paper)})
    table_5: list[Row] = []
    for (emax, rsc), values in TABLE_5.items():
        beat = run_circulation(Circulation(emax=emax, rsc=rsc))
        ours = {"dbp_mmhg": beat.dbp_mmhg, "sbp_mmhg": beat.sbp_mmhg, **_times_ms(beat)}
        table_5.append({"emax": emax, "rsc": rsc, **_beside(ours, values)})
    table_6: list[Row] = []
    for (cap, cad), times_ms in TABLE_6.items():
        beat = run_circulation(match_beat(Circulation(cap=cap, cad=cad), HELD_DBP_MMHG).parameters)
        table_6.append(
            {"cap": cap, "cad": cad, "rsc": beat.parameters.rsc, **_beside(_times_ms(beat), times_ms)}
        )
    offset_ms = sum(float(row["qkd_ms"]) - float(row["paper_qkd_ms"]) for row in table_5) / len(table_5)
    return ModelTables(tuple(table_3), tuple(table_4), tuple(table_5), tuple(table_6), offset_ms)


def _times_ms(beat: ModelBeat) -> dict[str, float]:
    return {"qkd_ms": beat.qkd_ms, "pre_ejection_ms": beat.pre_ejection_ms}


def _sensitivities(before: ModelBeat, after: ModelBeat) -> dict[str, float]:
    attributes = {"dbp": "dbp_mmhg", "sbp": "sbp_mmhg", **{time: f"{time}_ms" for time in TIMES}}
    return {
        name: (getattr(after, attribute) / getattr(before, attribute) - 1) / PERTURBATION
        for name, attribute in attributes.items()
    }


def _beside(ours: Mapping[str, float], paper: Sequence[float]) -> dict[str, float]:
    row: dict[str, float] = {}
    for (name, value), printed in zip(ours.items(), paper, strict=True):
        row |= {name: value, f"paper_{name}": printed}
    return row
