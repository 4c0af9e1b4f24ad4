import numpy as np
import pytest
from scipy.integrate import solve_ivp, trapezoid

from korotkoff.errors import KorotkoffError
from korotkoff.qkd.circulation import Circulation, match_beat, run_circulation
from korotkoff.qkd.contractility import Load, estimate_contractility


@pytest.fixture(scope="module")
def beat():
    return run_circulation()


@pytest.fixture(scope="module")
def tables(cli, tmp_path_factory):
    folder = tmp_path_factory.mktemp("model")
    return cli("qkd-model", "--tables", "--out", folder, "--json").json[0]["tables"], folder


def test_the_sample_study_has_the_papers_pressures(beat):
    assert beat.dbp_mmhg == pytest.approx(78.7, abs=0.1)
    assert beat.sbp_mmhg == pytest.approx(120.8, abs=1)
    assert (beat.brachial_mmhg[0], beat.aorta_mmhg[0]) == pytest.approx((80.65, 80.2), abs=0.05)
    assert beat.ventricle_mmhg[-1] == pytest.approx(1.06, abs=0.01)


def test_beats_run_one_after_another_by_scipy_settle_on_the_same_waveform_foot_and_peak(beat):
    m = beat.parameters

    def slopes(time_s, state):
        aorta, flow, distal, volume = state
        outflow = max(m.elastance(time_s) * volume - aorta, 0) / m.rav
        drain = (distal - m.pmin) / m.rsc
        return (outflow - flow) / m.cap, (aorta - distal) / m.l, (flow - drain) / m.cad, -outflow

    def turns(time_s, state):
        return slopes(time_s, state)[2]

    state = [70, 50, 70]
    for _ in range(10):
        run = solve_ivp(
            slopes, (0, 1), [*state, m.vlv], t_eval=beat.time_s, events=turns, max_step=0.02, rtol=1e-6
        )
        state = run.y[:3, -1]
    assert beat.brachial_mmhg == pytest.approx(run.y[2], abs=0.02)
    turns_ms, turns_mmhg = 1000 * run.t_events[0], run.y_events[0][:, 2]
    assert beat.systolic_peak_ms == pytest.approx(turns_ms[turns_mmhg.argmax()], abs=0.15)
    assert beat.qkd_ms == pytest.approx(turns_ms[turns_mmhg.argmin()], abs=0.15)


def test_the_valve_opens_when_elastance_times_volume_reaches_aortic_pressure(beat):
    share = (beat.aorta_mmhg.min() / (2.0 * 130) - 0.01) / 0.99
    assert beat.pre_ejection_ms == pytest.approx(160 * share, abs=0.05)


def test_what_is_ejected_drains_away(beat):
    drained_ml = trapezoid((beat.brachial_mmhg - 30) / 0.85, beat.time_s)
    assert drained_ml == pytest.approx(beat.stroke_volume_ml, rel=1e-4)


def test_qk_rises_from_qkd_and_is_unknown_outside_the_pulse(beat):
    qk_ms = [point.qk_ms for point in beat.qk_curve()]
    assert qk_ms[0] == pytest.approx(beat.qkd_ms)
    assert np.all(np.diff(qk_ms) > 0)
    assert np.isnan(beat.qk_ms(np.array([70.0, 130.0]))).all()


@pytest.mark.parametrize(
    ("table", "tolerances"),
    [
        ("table_3", {"dbp": 0.03, "sbp": 0.03, "qkd": 0.03, "pre_ejection": 0.13}),
        ("table_4", {"qkd": 0.05, "pre_ejection": 0.13, "propagation": 0.13}),
        ("table_5", {"dbp_mmhg": 1, "sbp_mmhg": 1, "qkd_ms": 4.5, "pre_ejection_ms": 4.5}),
        ("table_6", {"qkd_ms": 4.5, "pre_ejection_ms": 4.5}),
    ],
)
def test_tables_match_the_paper(tables, table, tolerances):
    for name, tolerance in tolerances.items():
        ours, paper = ([row[key] for row in tables[0][table]] for key in (name, f"paper_{name}"))
        assert ours == pytest.approx(paper, abs=tolerance)


def test_the_offset_is_reported_and_the_figures_are_drawn(tables):
    computed, folder = tables
    assert -4 < computed["offset_ms"] < -3
    assert f"{computed['offset_ms']:.1f} ms" in (folder / "report.html").read_text(encoding="utf-8")
    assert sorted(path.name[:4] for path in folder.glob("*.png")) == ["fig2", "fig5", "fig6", "fig7"]


def test_set_changes_parameters(cli):
    (result,) = cli("qkd-model", "--set", "Emax=1.2", "--set", "rsc=1.2689", "--json").json
    found = [result[key] for key in ("dbp_mmhg", "sbp_mmhg", "qkd_ms", "pre_ejection_ms", "propagation_ms")]
    assert found == pytest.approx([79.98, 109.31, 99.4, 81.4, 18.0], abs=0.15)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        (["speed=1"], "no parameter 'speed'"),
        (["emax"], "has no value"),
        (["emax=high"], "not a number"),
        (["emax=nan"], "not a physical"),
        (["cap=-1"], "not a physical"),
        (["ts=0.5", "th=0.4"], "does not end within the beat"),
        (["floor=0.5"], "no steady pulse"),
        (["emax=0.1"], "no steady pulse"),
    ],
)
def test_bad_parameters_get_a_message(cli, settings, cause):
    outcome = cli("qkd-model", "--json", *(f"--set={setting}" for setting in settings))
    assert outcome.status == 2
    assert cause in outcome.json[0]["error"]


@pytest.mark.parametrize(("emax", "dbp_mmhg", "rate_bpm"), [(1.3, 75, 50), (3.0, 85, 130), (5.0, 95, 200)])
def test_the_inverse_recovers_the_emax_of_a_forward_run(emax, dbp_mmhg, rate_bpm):
    rest = match_beat(Circulation(emax=1.5), 80)
    stage = match_beat(Circulation.from_settings({"emax": emax, "pulse_rate_bpm": rate_bpm}), dbp_mmhg)
    found = estimate_contractility(Load(rest.qkd_ms, 80, 60), Load(stage.qkd_ms, dbp_mmhg, rate_bpm))
    assert found.index == pytest.approx(emax / 1.5, rel=0.01)
    assert found.low <= found.index <= found.high
    assert found.high > 1.01 * found.low


def test_the_inverse_reads_table_5s_threefold_rise():
    assert estimate_contractility(Load(103, 80, 60), Load(42, 80, 60)).index == pytest.approx(3.25, rel=0.1)


def test_an_unreachable_stage_is_refused():
    with pytest.raises(KorotkoffError, match="no steady state"):
        estimate_contractility(Load(100, 80, 60), Load(480, 80, 200))


def test_stages_are_solved_from_a_table(cli, tmp_path):
    path = tmp_path / "stages.csv"
    path.write_text("qkd_ms,dbp_mmhg,pulse_rate_bpm\n145,70,70\n100,80,120\n70,90,175\n")
    indices = [
        stage["contractility"] for stage in cli("qkd-model", "--stages", path, "--json").json[0]["stages"]
    ]
    assert 1 == indices[0] < indices[1] < indices[2]
    rest, run = (
        match_beat(Circulation(emax=1.5), 80),
        match_beat(Circulation.from_settings({"emax": 3, "pulse_rate_bpm": 130}), 95),
    )
    path.write_text(
        f"qkd_ms,dbp_mmhg,pulse_rate_bpm\n{rest.qkd_ms},80,60\n{rest.qkd_ms - 9},80,60\n{run.qkd_ms},95,130\n"
    )
    last = cli("qkd-model", "--stages", path, "--json").json[0]["stages"][-1]
    assert last["contractility"] == pytest.approx(3 / 1.5, rel=0.01)
    path.write_text("qkd_ms,dbp_mmhg,pulse_rate_bpm\n145,70,70\n0.1,80,120\n")
    assert "row 3: qkd_ms = 0.1" in cli("qkd-model", "--stages", path).stderr
    path.write_text("qkd_ms,dbp_mmhg,pulse_rate_bpm\n145,70,70\n,80,120\n")
    assert "row 3: qkd_ms is empty" in cli("qkd-model", "--stages", path).stderr


@pytest.mark.parametrize(
    ("heading", "cell"), [("qkd_ms", "145 ms"), ("QKD", "0.145 s"), ("QKD (s)", "0.145")]
)
def test_a_stages_qkd_may_state_its_unit(cli, tmp_path, heading, cell):
    path = tmp_path / "stages.csv"
    path.write_text(f"{heading},dbp_mmhg,pulse_rate_bpm\n{cell},70,70\n")
    assert cli("qkd-model", "--stages", path, "--json").json[0]["stages"][0]["qkd_ms"] == pytest.approx(145)


@pytest.mark.parametrize(
    ("dbp_mmhg", "qkd_ms"), [(80, 100), (80, 300), (80, 450), (80, 10), (20, 100), (29, None)]
)
def test_a_beat_has_all_that_was_asked_of_it_or_is_refused(dbp_mmhg, qkd_ms):
    try:
        found = match_beat(Circulation(), dbp_mmhg, qkd_ms)
    except KorotkoffError as error:
        assert "no steady state" in str(error) and (dbp_mmhg, qkd_ms) != (80, 100)
    else:
        assert found.dbp_mmhg == pytest.approx(dbp_mmhg, abs=0.05)
        assert not qkd_ms or found.pre_ejection_ms + found.propagation_ms == pytest.approx(qkd_ms, abs=0.05)


def test_the_range_of_contractility_takes_in_the_errors_of_both_qkds():
    def index(rest_ms, stage_ms):
        return estimate_contractility(Load(rest_ms, 80, 70), Load(stage_ms, 80, 70))

    exact = index(163.9, 168.1)
    found = estimate_contractility(Load(163.9, 80, 70, 2.8), Load(168.1, 80, 70, 2.4))
    # Emax goes nearly as one over the pre-ejection time, which is QKD less 18 ms of propagation.
    margin = np.exp(1.96 * np.hypot(2.8 / 145.9, 2.4 / 150.1))
    assert found.index == exact.index and exact.high < 1 < found.high
    assert (found.low, found.high) == pytest.approx((exact.low / margin, exact.high * margin), rel=0.006)


def test_q_k_at_sbp_is_as_late_as_the_manual_says():
    assert run_circulation().qk_curve()[-1].qk_ms == pytest.approx(194, abs=0.6)
