from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from korotkoff.simulate.conditions import draw_scene
from korotkoff.simulate.deflation import record_deflation, simulate_deflation
from korotkoff.simulate.devices import record_sound
from korotkoff.simulate.intrusions import SOURCES, Intrusion, intruding_sound
from korotkoff.simulate.render import render
from korotkoff.simulate.subjects import draw_subject

RATE_HZ = 2000
TONE = np.sin(2 * np.pi * 110 * np.arange(640) / RATE_HZ)  # a stand-in tap, of power one half


@pytest.fixture(scope="module")
def scene():
    rng = np.random.default_rng(0)
    return draw_scene(draw_subject(rng), rng)


def intrusion(scene, kind, level_db=0.0, seed=0):
    rng = np.random.default_rng(seed)
    return intruding_sound(Intrusion(kind, level_db), scene.subject.voice, TONE, 30 * RATE_HZ, rng)


@pytest.mark.parametrize("kind", SOURCES)
def test_an_intrusions_loudest_moments_have_the_level_asked_for(scene, kind):
    heard = signal.sosfilt(
        signal.butter(3, [30, 400], "band", fs=RATE_HZ, output="sos"), intrusion(scene, kind, -10)
    )
    loud = np.percentile(np.convolve(heard**2, np.ones(80) / 80, "same"), 99)
    assert 10 * np.log10(loud / 0.5) == pytest.approx(-10, abs=2.5)


def test_a_clock_keeps_time_and_clatter_does_not(scene):
    def steadiness(kind):
        loudness = np.abs(intrusion(scene, kind)).reshape(-1, 20).max(axis=1)
        loudness -= loudness.mean()
        return np.correlate(loudness, loudness, "full")[len(loudness) + 20 :].max() / (loudness @ loudness)

    assert steadiness("clatter") < 0.4 < 0.7 < steadiness("clock")


def test_muscle_rumbles_below_the_pitch_of_talk(scene):
    def share_of_bass(kind):
        hz, power = signal.welch(intrusion(scene, kind), RATE_HZ)
        return power[hz < 170].sum() / power.sum()

    assert share_of_bass("talking") < 0.5 < 0.8 < share_of_bass("muscle")


def test_an_intrusion_reaches_the_recording(scene):
    def crest(room):
        recording, _ = render(
            scene.subject, room, scene.device, np.full(10 * RATE_HZ, 250.0), np.random.default_rng(1)
        )
        return np.percentile(np.abs(recording.sound.samples), 99.9) / np.median(
            np.abs(recording.sound.samples)
        )

    quiet = replace(scene.room, clicks_per_s=0, rubs_per_s=0, phrases_per_s=0)
    assert crest(quiet) < 7 < crest(replace(quiet, intrusions=(Intrusion("clock", 40),)))


def test_a_microphones_mode_and_filter_shape_the_sound(scene):
    def response(**changes):
        device = replace(scene.device, headroom_db=20, hum_db=-80, coding_db=0, self_noise_db=-99, **changes)
        hiss = np.random.default_rng(0).standard_normal(20 * RATE_HZ)
        power = signal.welch(
            record_sound(device, hiss, 0 * hiss, np.random.default_rng(0)), RATE_HZ, nperseg=1000
        )[1]
        return 10 * np.log10(power[100] / power[20])  # 200 Hz against 40 Hz

    assert response(modes=((200, 4, 3),)) - response() == pytest.approx(12, abs=0.7)  # 1 + 3 times
    assert response(steep_cut_hz=200) - response() == pytest.approx(-3, abs=0.3)


def test_a_hand_pump_rests_between_its_strokes(scene):
    by_hand = replace(scene, ramp=replace(scene.ramp, stroke_s=1.0))
    cuff_mmhg = record_deflation(by_hand, np.random.default_rng(0))[0].cuff.samples[::100]
    filling = cuff_mmhg[np.argmax(cuff_mmhg > 5) : cuff_mmhg.argmax()]
    assert np.mean(np.diff(filling) < 0.6) == pytest.approx(0.6, abs=0.12)


def test_taps_can_keep_still_scatter_and_split(scene):
    def taps(**changes):
        voice = replace(scene.subject.voice, closing_db=-99, murmur_gain=0, transit_s=(0, 0), **changes)
        subject = replace(scene.subject, voice=voice)
        midway = np.full(40 * RATE_HZ, (subject.sbp_mmhg + subject.dbp_mmhg) / 2)
        truth = render(subject, scene.room, scene.device, midway, np.random.default_rng(1))[1]
        return truth.taps.onset_s - truth.beats.foot_s, np.sum(truth.taps.samples**2)

    after_foot_s, energy = taps(travel=0)
    assert after_foot_s == pytest.approx(0, abs=1e-9)
    assert taps(travel=0, scatter_s=0.02)[0].std() == pytest.approx(0.02, rel=0.3)
    assert 1.3 < taps(travel=0, split_db=0)[1] / energy < 3


def held_at(scene, cuff_mmhg, **changes):
    subject = replace(scene.subject, voice=replace(scene.subject.voice, **changes))
    held = np.full(10 * RATE_HZ, cuff_mmhg)
    return render(subject, scene.room, scene.device, held, np.random.default_rng(1))[1].taps


def test_only_the_thumps_below_dbp_come_early(scene):
    for above_dbp_mmhg, lead_s in ((15, 0), (-15, 0.03)):
        cuff_mmhg = scene.subject.dbp_mmhg + above_dbp_mmhg
        early, plain = held_at(scene, cuff_mmhg, thump_lead_s=0.03), held_at(scene, cuff_mmhg)
        assert plain.onset_s - early.onset_s == pytest.approx(lead_s)


def test_a_heave_is_too_low_to_hear_and_fades_above_sbp(scene):
    near, far = (
        held_at(scene, mmhg, heave_db=0).samples - held_at(scene, mmhg).samples
        for mmhg in scene.subject.sbp_mmhg + np.array([5, 25])
    )
    hz, power = signal.welch(near, RATE_HZ, nperseg=1000)
    assert power[hz < 40].sum() > 0.9 * power.sum()
    assert 9 < 20 * np.log10(near.std() / far.std()) < 41  # 0.5 to 2 dB for each mmHg


@pytest.mark.parametrize(
    ("version", "condition", "sound_sd", "cuff_mean_mmhg"),
    [
        (1, "healthy", 0.0210007, 74.442545),
        (1, "mixed", 0.01864531, 90.333753),
        (1, "everyday", 0.05788677, 68.121138),
        (2, "healthy", 0.02105528, 74.442545),
        (2, "everyday", 0.05798849, 68.171083),
    ],
)
def test_a_seed_gives_the_recording_that_it_always_gave(version, condition, sound_sd, cuff_mean_mmhg):
    """Stored runs name their simulated recordings by version, seed and condition alone."""
    recording = simulate_deflation(2, condition=condition, version=version).recording
    assert recording.sound.samples.std() == pytest.approx(sound_sd, rel=1e-5)
    assert recording.cuff.samples.mean() == pytest.approx(cuff_mean_mmhg, rel=1e-6)
