import json
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.stats.anova import AnovaRM

from korotkoff import parallel
from korotkoff.errors import KorotkoffError
from korotkoff.io.output import to_plain
from korotkoff.io.result_set import ResultSet
from korotkoff.report.cells import format_p
from korotkoff.respiration.estimate import estimate_respiration, study_respiration
from korotkoff.respiration.phase_effect import effect_of_phase
from korotkoff.respiration.report import figures, tables
from korotkoff.respiration.report import page as report
from korotkoff.respiration.report.papers import PAPERS
from korotkoff.respiration.settings import DI_MARCO_2012, ZHENG_2014
from korotkoff.respiration.spans import RespirationResult
from korotkoff.respiration.study import summarise_study
from korotkoff.respiration.window import RespirationWindow
from korotkoff.simulate import breathing, static
from korotkoff.simulate.subjects import draw_subject

RATES, LEVELS = ("0.2", "0.3"), ("high", "medium", "low")
# Axes: subject, rate, cuff level, repeat.
DEPTHS = np.random.default_rng(3).uniform(0.2, 0.4, (5, 2, 3, 2)) + np.array([0.06, 0.03, 0])[:, None]


def write_study(study, folder, source):
    with ResultSet("respiration") as outputs:
        report.claim_study(folder, outputs)
        return report.write_study(study, folder, source, outputs)


def design_of(subjects, **conditions):
    rows = product([f"s{number}" for number in range(subjects)], *conditions.values(), "12")
    design = pd.DataFrame(rows, columns=["subject", *conditions, "repeat"])
    return design.assign(file=[f"{number}.csv" for number in design.index])


def outcomes_of(**measures):
    rows = pd.DataFrame({name: np.ravel(values) for name, values in measures.items()}).to_dict("records")
    return [RespirationResult("zheng2014", (RespirationWindow(0, 20, **row),), ZHENG_2014) for row in rows]


def row(table, **wanted):
    (found,) = table[(table[list(wanted)] == pd.Series(wanted)).all(axis=1)].itertuples()
    return found


def test_three_way_anova_and_paired_tests_equal_sums_of_squares():
    study = summarise_study(design_of(5, paced_hz=RATES, cuff_level=LEVELS), outcomes_of(pulse_depth=DEPTHS))
    cells = DEPTHS.mean(axis=3) - DEPTHS.mean()
    squares = [cells.size * (cells.mean(axis=others) ** 2).mean() for others in ((1, 2), (0, 2), (0, 1))]
    error = ((cells**2).sum() - sum(squares)) / 22
    for name, square, df in zip(("subject", "paced_hz", "cuff_level"), squares, (4, 1, 2), strict=True):
        effect, f = row(study.anova, condition=name), square / df / error
        assert (effect.df, effect.pooled_df_error, effect.pooled_f, effect.pooled_p) == pytest.approx(
            (df, 22, f, stats.f.sf(f, df, 22))
        )
    repeated = AnovaRM(study.subjects, "pulse_depth", "subject", ["paced_hz", "cuff_level"]).fit().anova_table
    printed = {line["Condition"]: line for line in tables.anova_rows(study)}
    for name, (f, df, df_error, _) in repeated[:2].iterrows():
        effect = row(study.anova, condition=name)
        p = stats.f.sf(f, df * effect.epsilon, df_error * effect.epsilon)
        assert (effect.f, effect.df, effect.df_error, effect.p) == pytest.approx((f, df, df_error, p))
        assert (effect.epsilon < 1) == (df > 1)
        assert [printed[name][key] for key in ("F", "p", "Pooled F", "Pooled p")] == [
            *(f"{f:.2f}", format_p(p), f"{effect.pooled_f:.2f}", format_p(effect.pooled_p))
        ]
        assert tables.measure_rows(study, ["pulse_depth"])[0][f"p, {name}"] == format_p(p)

    change = (cells[:, :, 2] - cells[:, :, 0]).mean(axis=1)
    sem = change.std(ddof=1) / np.sqrt(5)
    pair, t = row(study.paired, level="low", against="high"), change.mean() / sem
    assert (pair.mean, pair.t, pair.p) == pytest.approx((change.mean(), t, 2 * stats.t.sf(abs(t), 4)))
    assert pair.ci95 == pytest.approx(2.776445 * sem)
    slow, mean = DEPTHS[:, 0].mean(axis=(1, 2)), row(study.means, level="0.2")
    assert (mean.n, mean.mean, mean.sd) == pytest.approx((5, slow.mean(), slow.std(ddof=1)))
    (line,) = tables.measure_rows(study, ["pulse_depth"])
    assert line["paced_hz 0.2"].split() == [f"{slow.mean():.2f}", "±", f"{slow.std(ddof=1):.2f}"]
    (line,) = [line for line in tables.paired_rows(study, None) if line["Levels"] == "low less high"]
    assert [*line["Difference"].split()[::2], line["t"]] == [
        *(f"{change.mean():.3f}", f"{change.std(ddof=1):.3f}", f"{t:.2f}")
    ]


def test_repeated_measures_anova_on_students_sleep_data():
    # Student 1908: the paired t is 4.0621 with p 0.002833, and F is its square.
    first = [0.7, -1.6, -0.2, -1.2, -0.1, 3.4, 3.7, 0.8, 0.0, 2.0]
    second = [1.9, 0.8, 1.1, 0.1, -0.1, 4.4, 5.5, 1.6, 4.6, 3.4]
    values = np.repeat(np.column_stack([first, second]), 2)
    study = summarise_study(design_of(10, breathing=("normal", "deep")), outcomes_of(rr_s=values))
    effect = row(study.anova, condition="breathing")
    assert (effect.df, effect.df_error, effect.f, effect.p) == pytest.approx(
        (1, 9, 4.0621**2, 0.002833), rel=1e-4
    )


def test_phase_statistics_do_not_depend_on_where_the_circle_is_cut():
    design, near_zero = design_of(5, paced_hz=RATES, cuff_level=LEVELS), DEPTHS - 0.33
    plain = summarise_study(design, outcomes_of(resp_pulse_phase=near_zero))
    across = summarise_study(design, outcomes_of(resp_pulse_phase=near_zero % 1 - 0.5))
    assert across.anova["f"].tolist() == pytest.approx(plain.anova["f"].tolist())
    assert across.paired["mean"].tolist() == pytest.approx(plain.paired["mean"].tolist())
    assert across.means["sd"].tolist() == pytest.approx(plain.means["sd"].tolist())
    assert (across.means["mean"].abs() > 0.45).all()


def test_paired_phases_are_tested_by_their_sines_and_opposite_ones_are_named():
    design, shifts = design_of(4, breathing=("normal", "deep")), np.array([1 / 12, 1 / 4, 0, 1 / 12])
    phases = np.repeat(np.column_stack([[0.45] * 4, shifts - 0.55]), 2)
    study = summarise_study(design, outcomes_of(resp_pulse_phase=phases))
    pair, effect = row(study.paired, level="deep"), row(study.anova, condition="breathing")
    # The sines are 0.5, 1, 0 and 0.5, with a mean of 0.5 and a variance of 1/6.
    assert (pair.t, effect.f, effect.p, study.notes) == (*map(pytest.approx, (6**0.5, 6, pair.p)), ())
    phases = np.repeat(np.column_stack([[0] * 4, [0.48, -0.48, 0.49, -0.49]]), 2)
    assert "half a cycle" in summarise_study(design, outcomes_of(resp_pulse_phase=phases)).notes[0]


def test_agreement_and_the_rms_between_repeats():
    bins = np.array([16, 17, 16, 20, 15, np.nan])
    study = summarise_study(design_of(3), outcomes_of(reference_hz=[0.25] * 6, pulse_hz=bins / 64))
    rate = row(study.rates, estimate="pulse_hz")
    assert (rate.n, rate.agreeing, rate.repeat_pairs) == (6, 4, 2)
    assert (rate.repeat_rms_hz, rate.bias_hz) == pytest.approx((np.sqrt(17 / 2) / 64, -0.8 / 64))
    # The subjects' mean errors are -0.5, -2 and 1 bins, and their changes 1 and 4.
    bias_p, repeat_p = 2 * stats.t.sf(3**-0.5, 2), 2 * stats.t.sf(5 / 3, 1)
    (line,), (repeats,) = tables.rate_rows(study, None), tables.repeat_rows(study, None)
    assert (line["Agreeing"], line["Error (mHz)"][-2:], line["p"]) == ("4 (67 %)", "30", f"{bias_p:.3f}")
    assert (repeats["RMS (mHz)"], repeats["p"]) == ("46", f"{repeat_p:.3f}")
    assert study.modulated_by_subject["agreeing"].tolist() == [2, 1, 1]
    ours, paper = (list(line.values())[2:] for line in tables.modulated_rows(study, "", PAPERS["zheng2014"]))
    assert (ours, paper) == ([3, 3, 1, "1 of 2"], [30, "30", "17", "8 of 12"])
    (axis,) = figures.bland_altman(study.windows, ["pulse_hz"], "").axes
    assert [text.get_text() for text in axis.texts] == ["−0.013", "−0.073", "0.048"]


def test_what_is_left_out_is_named(tmp_path):
    design, outcomes = design_of(5, paced_hz=RATES, cuff_level=LEVELS), outcomes_of(pulse_depth=DEPTHS)
    outcomes[0] = outcomes[1] = KorotkoffError("is empty")
    outcomes[12] = replace(outcomes[12], preset="dimarco2012", settings=DI_MARCO_2012)
    design.loc[24, "cuff_level"], design.loc[36, ["paced_hz", "cuff_level"]] = "<b>hgih", ["0,20", " H"]
    study = summarise_study(design, outcomes)
    assert study.conditions == {"paced_hz": RATES, "cuff_level": LEVELS}
    assert study.left_out["file"].tolist() == ["0.csv", "1.csv", "12.csv", "24.csv", ""]
    assert row(study.left_out, file="")[1::3] == ("s0", "no value under paced_hz 0.2 with cuff_level high")
    assert set(study.means["n"]) == {4}
    assert "s1 has 1" in study.notes[0] and "s2 has 1" in study.notes[0]
    page = write_study(study, tmp_path, "manifest.csv").read_text()
    assert "&lt;b&gt;hgih" in page and "<b>" not in page


def test_a_channel_is_no_omission_only_if_every_recording_lacks_it():
    outcomes = outcomes_of(
        reasons=[{"sound_hz": "none", "pulse_hz": "none"}, {"sound_hz": "none", "pulse_hz": "flat"}],
        rr_s=[0.8, 0.9],
    )
    for at, lacking in enumerate([("sound_hz", "pulse_hz"), ("sound_hz",)]):
        window = replace(outcomes[at].windows[0], without_channel=lacking)
        outcomes[at] = replace(outcomes[at], windows=(window,))
    assert summarise_study(design_of(1), outcomes).left_out["what"].tolist() == ["pulse_hz"] * 2


def test_a_study_replaces_an_earlier_one_but_no_other_file(tmp_path):
    study = summarise_study(design_of(1), outcomes_of(rr_s=[0.8, 0.9]))
    (tmp_path / "subjects.csv").write_text("mine")
    with pytest.raises(KorotkoffError, match="would be overwritten"):
        write_study(study, tmp_path, "manifest.csv")
    folder = write_study(study, tmp_path / "out", "manifest.csv").parent
    (folder / "conditions.png").write_text("mine")
    write_study(study, folder, "manifest.csv")
    assert (folder / "conditions.png").read_text() == "mine"


def test_qkd_leaves_a_study_alone(cli, tmp_path):
    page = write_study(summarise_study(design_of(1), outcomes_of(rr_s=[0.8, 0.9])), tmp_path, "manifest.csv")
    for _ in range(2):
        outcome = cli("qkd", "a.csv", "--out", tmp_path)
        assert outcome.status == 2 and "result of `korotkoff respiration`" in outcome.stderr
        page.with_name(".respiration.korotkoff").unlink(missing_ok=True)  # its content says so too


def test_a_figure_has_a_title_only_if_the_kind_of_data_is_stated(tmp_path):
    design, outcomes = design_of(5, paced_hz=RATES, cuff_level=LEVELS), outcomes_of(pulse_depth=DEPTHS)
    for data, title in (("simulated", "Simulated data: Pulse modulation"), ("", "Pulse modulation")):
        write_study(summarise_study(design.assign(data=data), outcomes), tmp_path / "f.svg", "manifest.csv")
        assert pd.read_csv(tmp_path / "f.csv")["title"][0] == title


def test_conditions_are_the_columns_that_subjects_go_through():
    design, outcomes = design_of(5, posture=("sitting", "lying")), outcomes_of(pulse_depth=DEPTHS[:, :, 0])
    design = design.assign(
        sex=["f"] * 8 + ["m"] * 12, chair=design["posture"].str[0], true_x=design["repeat"]
    )
    study = summarise_study(design, outcomes)
    assert list(study.conditions) == ["posture"] and "chair" in study.notes[0]
    assert study.cohort[["variable", "level", "n"]].to_numpy().tolist() == [
        ["sex", "female", 2],
        ["sex", "male", 3],
    ]
    assert list(summarise_study(design, outcomes, ["Chair"]).conditions) == ["chair"]
    for name, message in (("sex", "no subject is recorded"), ("pose", "from posture, sex")):
        with pytest.raises(KorotkoffError, match=message):
            summarise_study(design, outcomes, [name])


def test_the_simulated_static_study_returns_what_was_put_in():
    cohort = list(static.subject_recordings(1, seed=0))
    assert len({simulated.name for simulated in cohort}) == 12
    for simulated in cohort:
        (window,), put_in = estimate_respiration(simulated.recording).windows, simulated.columns
        assert (window.pulse_hz, window.combined_hz) == pytest.approx([put_in["paced_hz"]] * 2, abs=1 / 64)
        assert window.resp_pulse_phase == pytest.approx(put_in["true_phase"], abs=0.06)
    assert np.percentile(cohort[0].recording.cuff.samples, 5) == pytest.approx(put_in["sbp"] - 10, abs=0.3)


def test_a_study_from_the_command_line(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(breathing, "READINGS_EACH", 2)
    cli("simulate", tmp_path, "--protocol", "breathing", "--subjects", 2)
    manifest, out = pd.read_csv(tmp_path / "manifest.csv"), tmp_path / "out"
    lost = manifest[:1].assign(file="lost.csv", subject="third")
    pd.concat([manifest, lost]).to_csv(tmp_path / "manifest.csv", index=False)
    outcome = cli("respiration", "--manifest", tmp_path / "manifest.csv", "--out", out, "--json")
    assert outcome.status == 2 and ["error" in line for line in outcome.json] == [False] * 4 + [True]
    windows = pd.read_csv(out / "windows.csv")
    assert windows["combined_hz"].tolist() == pytest.approx(manifest["true_breathing_hz"].tolist(), abs=0.05)
    summary = json.loads((out / "summary.json").read_text())
    assert (summary["data"], summary["conditions"]) == ("simulated", {"breathing": ["normal", "deep"]})
    assert {figure.stem for figure in out.glob("*.png")} == {
        "spectra",
        "rate_errors",
        "bland_altman",
        "reading_by_phase",
    }
    page = (out / "report.html").read_text()
    assert all(text in page for text in ("lost.csv", "28 (70 %)", "confirm nothing"))
    assert row(pd.read_csv(out / "cohort.csv"), variable="sbp").mean == pytest.approx(manifest["sbp"].mean())
    same = study_respiration(tmp_path / "manifest.csv")
    assert to_plain(same.anova["p"]) == [effect["p"] for effect in summary["anova"]]


def test_workers_keep_the_order(monkeypatch):
    monkeypatch.setattr(parallel, "JOBS_PER_WORKER", 5)
    assert list(parallel.map_on_cores(abs, range(0, -10, -1))) == list(range(10))


def test_a_fast_cuff_reads_the_pressure_of_the_moment():
    # Slow breaths hardly change while the cuff passes, so a reading swings as far as the pressure does.
    rng = np.random.default_rng(0)
    person = draw_subject(rng)
    slow = replace(person.breathing, rate_hz=0.04, sbp_swing_mmhg=2, dbp_swing_mmhg=1, lag_cycles=0.3)
    person = replace(person, breathing=slow, beat_sd_mmhg=0, pulse_rate_bpm=120)
    readings = pd.DataFrame(reading for _ in range(300) for reading in breathing.read_by_ear(person, rng))
    fits = effect_of_phase(readings.assign(breathing="slow"))
    assert fits["swing_mmhg"].tolist() == pytest.approx([4, 2], abs=0.2)
    assert fits["highest_at_phase"].tolist() == pytest.approx([0.3, 0.3], abs=0.03)


def test_a_missing_rate_is_named_by_its_window_only_in_a_study_with_several():
    def named(*starts_s):
        windows = tuple(RespirationWindow(at, at + 20, reasons={"sound_hz": "silent"}) for at in starts_s)
        outcomes = [RespirationResult("zheng2014", windows, ZHENG_2014)] * 2
        return set(summarise_study(design_of(1), outcomes).left_out["what"])

    assert named(0) == {"sound_hz"}
    assert named(0, 20) == {"sound_hz from 0 s", "sound_hz from 20 s"}
