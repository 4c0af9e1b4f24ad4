"""BeatDataset and BeatDataModule in a user's hands. The recordings are simulated."""

import numpy as np
import pandas as pd
import pytest
import torch
from lightning import LightningModule, Trainer
from scipy import signal
from torch.utils.data import DataLoader

import korotkoff
from korotkoff import BeatDataModule, BeatDataset, KorotkoffError


@pytest.fixture(scope="module")
def study(cli, tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    cli("simulate", folder, "--subjects", 4, "--repeats", 1)
    return {"manifest": folder / "manifest.csv", "fold": 1, "folds": 4, "cache": folder / "cache"}


@pytest.fixture(scope="module")
def held_out(study):
    return BeatDataset(**study, split="test")


def test_the_sides_share_no_subject_and_the_beats_are_the_cuffs_pulses(study, held_out):
    tables = [BeatDataset(**study, split=side).to_frame() for side in ("train", "validation")] + [
        held_out.to_frame()
    ]
    manifest = pd.read_csv(study["manifest"], index_col="subject")
    assert sorted(name for table in tables for name in set(table["subject"])) == sorted(manifest.index)
    row = manifest.loc[tables[2]["subject"][0]]
    pulses = korotkoff.find_pulses(korotkoff.read_recording(study["manifest"].parent / row["file"]).cuff)
    assert tables[2]["time_s"].tolist() == pulses.time_s.tolist()
    expected = [float(row["dbp"] <= mmhg <= row["sbp"]) for mmhg in pulses.cuff_mmhg]
    assert [float(label) for _, label in held_out] == expected == tables[2]["label"].tolist()


def test_an_image_is_the_spectrogram_of_its_waveform_and_a_deflation_holds_them_all(study, held_out):
    waves, whole = (BeatDataset(**study, split="test", item=item) for item in ("waveform", "deflation"))
    scaled = BeatDataset(**study, split="test", overrides=["model.framing.scaling=min-max"])
    assert (held_out[7][0].shape, waves[7][0].shape) == ((1, 116, 60), (1, 2000))
    level = np.log(
        signal.spectrogram(waves[7][0][0], 1, "hamming", 120, 104, detrend=False, mode="magnitude")[2]
    )
    level = level.T[2:, :60]
    np.testing.assert_allclose(scaled[7][0][0], (level - level.min()) / np.ptp(level), atol=0.02)
    ((images, labels),) = whole
    torch.testing.assert_close(images[-1], held_out[-1][0])
    assert labels.tolist() == held_out.to_frame()["label"].tolist()


def test_workers_that_share_nothing_give_the_same_batches(server, held_out):
    here, apart = (
        torch.cat([images for images, _ in DataLoader(held_out, 16, **options)])
        for options in ({}, {"num_workers": 2, "multiprocessing_context": server})
    )
    assert torch.equal(here, apart) and len(here) == len(held_out)


def test_a_plain_trainer_fits_and_tests(study, held_out):
    seen = {"training": 0, "test": 0}

    class Plain(LightningModule):
        def __init__(self):
            super().__init__()
            self.layer = torch.nn.Linear(116 * 60, 1)

        def training_step(self, batch):
            seen["training"] += len(batch[1])
            return torch.nn.functional.binary_cross_entropy_with_logits(
                self.layer(batch[0].flatten(1))[:, 0], batch[1]
            )

        def test_step(self, batch):
            seen["test"] += len(batch[1])

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.01)

    trainer, data = Trainer(max_epochs=1, barebones=True, limit_val_batches=0), BeatDataModule(**study)
    with torch.random.fork_rng():
        trainer.fit(Plain(), data)
        trainer.test(Plain(), data, verbose=False)
    assert seen == {"training": len(BeatDataset(**study)), "test": len(held_out)}


@pytest.mark.parametrize(("change", "phrase"), [({"split": "all"}, "validation"), ({"fold": 4}, "0 to 3")])
def test_a_wrong_argument_is_named(study, change, phrase):
    with pytest.raises(KorotkoffError, match=phrase):
        BeatDataset(**study | change)
