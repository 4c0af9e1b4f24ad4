"""The baseline, reliability, groups and explanations of an evaluation, against worked values."""

import json
from itertools import product

import numpy as np
import pandas as pd
import pytest
from constructed import deflation
from scipy import signal, stats

import korotkoff
from korotkoff import KorotkoffError, Signal
from korotkoff.io.write import write_recording
from korotkoff.learn.evaluate.evidence import score_baseline, score_groups, score_reliability
from korotkoff.learn.evaluate.examples import weakest_boundaries
from korotkoff.learn.evaluate.explain import background
from korotkoff.learn.evaluate.report import baseline_lines


def beat_table(wrong, wrong_for_baseline):
    """Ten beats a subject, half of them Korotkoff, of which the first few are called wrongly."""
    rows = [
        (
            f"r{n}",
            f"s{n}",
            beat % 2,
            *(0.2 + 0.6 * (beat % 2 ^ (beat < count[n])) for count in (wrong, wrong_for_baseline)),
        )
        for n, beat in product(range(len(wrong)), range(10))
    ]
    return pd.DataFrame(rows, columns=["recording", "subject", "label", "probability", "baseline"])


@pytest.mark.parametrize(
    ("theirs", "verdict"),
    [
        ([3, 5, 4, 4, 6], "net beats the"),
        ([2, 1, 0, 2, 3], "net has not beaten"),
        ([0, 0, 0, 0, 1], "net is worse"),
    ],
)
def test_the_baseline_is_paired_over_subjects(theirs, verdict):
    ours = [1, 2, 1, 1, 3]
    found = score_baseline(beat_table(ours, theirs))
    expected = stats.ttest_rel(np.array(theirs) / 10, np.array(ours) / 10)
    assert (found.accuracy, found.p) == pytest.approx((1 - np.mean(theirs) / 10, expected.pvalue))
    assert found.ci95 == pytest.approx(expected.confidence_interval())
    assert baseline_lines({"baseline": vars(found), "model": "net"})[-1].startswith(verdict)


def test_the_brier_score_and_the_calibration_error():
    found = score_reliability(
        pd.DataFrame({"probability": [0.0, 0.25, 0.25, 0.9, 1.0], "label": [0, 1, 0, 0, 1]})
    )
    assert found.brier == pytest.approx((0.75**2 + 0.25**2 + 0.9**2) / 5)
    assert found.ece == pytest.approx((2 * 0.25 + 2 * 0.45) / 5)


def test_groups_join_spellings_cut_numbers_and_mark_the_few():
    wrong = np.arange(15) % 4
    beats, names = beat_table(wrong, 0 * wrong), [f"r{n}" for n in range(15)]
    cells = pd.DataFrame(
        {"sex": ["F", "f "] * 6 + ["m", "M", ""], "age": [*map(str, range(20, 95, 5))]}, names
    )
    readings = pd.DataFrame(
        {"recording": names, "subject": beats["subject"].unique(), "sbp": 120.0 + wrong, "dbp": 80.0}
    )
    groups = score_groups(cells, beats, readings.assign(sbp_reference=120, dbp_reference=82))
    assert [(g.level, g.subjects, g.few) for g in groups["sex"]] == [
        ("F", 12, False),
        ("m", 2, True),
        ("not given", 1, True),
    ]
    assert [(g.level, g.subjects) for g in groups["age"]] == [
        ("under 43", 5),
        ("43 to under 67", 5),
        ("67 and over", 5),
    ]
    women = groups["sex"][0]
    assert women.accuracy_ci95 == pytest.approx(
        stats.ttest_1samp(1 - wrong[:12] / 10, 0).confidence_interval()
    )
    assert (women.sbp["mean"], women.dbp["mean"], women.baseline_accuracy) == (1.5, -2, 1)


def test_the_example_is_the_recording_whose_boundary_beats_are_faint():
    ends = {"loud": (0.99, 0.95), "faint": (0.6, 0.45), "silent": (0.02, 0.5)}
    rows = [(name, *beat) for name, (a, b) in ends.items() for beat in ((0, 0.5), (1, a), (1, 1.0), (1, b))]
    assert weakest_boundaries(pd.DataFrame(rows, columns=["recording", "label", "baseline"])) == "faint"


def test_the_background_has_the_spectrum_of_the_noise_and_none_of_the_taps():
    noise = signal.lfilter([1], [1, -0.8], np.random.default_rng(1).normal(size=60000))
    taps = 80 * np.sin(np.arange(60000) / 4) * (np.arange(60000) % 2000 < 40)
    made = background(Signal(noise + taps, 2000), np.arange(1.0, 30))
    ratio = signal.welch(made, nperseg=32)[1] / signal.welch(noise, nperseg=32)[1]
    assert np.abs(10 * np.log10(ratio[1:-1])).max() < 1.5


def one_band(sound, beat_s):
    """Hears 60 to 90 Hz, in the tenth of a second before each pulse's peak."""
    spectrum, hz = np.fft.rfft(sound.samples), np.fft.rfftfreq(len(sound.samples), 1 / sound.rate_hz)
    band = Signal(np.abs(np.fft.irfft(spectrum * (abs(hz - 75) < 15), len(sound.samples))), sound.rate_hz)
    return np.array(
        [band.between(at - 0.08, at - 0.02).samples.max() > 10 * np.median(band.samples) for at in beat_s]
    )


def test_a_function_is_evaluated_and_explained(tmp_path, monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
    for name, bpm in (("a", 60), ("b", 80)):
        write_recording(deflation(bpm=bpm), tmp_path / f"{name}.csv")
    (tmp_path / "m.csv").write_text(
        "file,subject,sbp,dbp,Sex,age,split\na.csv,a,124,78,F,30,test\nb.csv,b,124,78,M,50,\n"
        "a.csv,c,124,78,F,30,validation\nb.csv,c,124,78,F,30,\n"
    )
    run = f"root={tmp_path}", f"data.manifest={tmp_path / 'm.csv'}"
    with pytest.raises(KorotkoffError, match="Did you mean age"):
        korotkoff.evaluate(*run, "by=[ages]", detector=one_band)
    evaluation = korotkoff.evaluate(*run, "explain=true", "by=sex", detector=one_band)
    summary = evaluation.summary
    assert summary["model"] == "one_band" and summary["accuracy"] > 0.95
    for part, heard in (("bands_hz", (50, 100)), ("stretches_s", (-0.125, 0))):
        for row in summary["explanation"][part]:
            assert row["sensitivity_fall"] == pytest.approx(
                float((row["low"], row["high"]) == heard), abs=0.06
            )
    assert [group["level"] for group in summary["groups"]["sex"]] == ["F", "M"]
    assert [(each["level"], each["subjects"]) for each in summary["groups"]["split"]] == [
        ("test", 1),
        ("not given", 1),
    ]
    footer = "korotkoff evaluate name=default data.manifest=m.csv explain=true by=sex</code>"
    assert footer in (evaluation.folder / "report.html").read_text("utf-8")
    assert next(row for row in summary["cohort"] if row["variable"] == "age")["mean"] == 40

    energy = korotkoff.evaluate(*run, "checkpoint=energy")
    assert [summary["baseline"][key] for key in ("accuracy", "auroc")] == pytest.approx(
        [energy.summary[key] for key in ("accuracy", "auroc")]
    )
    assert "earlier-1-default" in energy.text and "This is the baseline" in energy.text
    assert json.loads((tmp_path / "results/earlier-1-default/summary.json").read_text()) == summary
    assert not (energy.folder / "explanation.csv").exists()
