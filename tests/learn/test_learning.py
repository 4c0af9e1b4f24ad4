"""Each network learns from scratch, and from no one that it is tested on. The cohort is simulated."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping

from korotkoff.learn import callbacks
from korotkoff.learn.config import compose
from korotkoff.learn.dataset import list_sources, load_examples
from korotkoff.learn.module import BeatModule
from korotkoff.learn.train import train
from korotkoff.network.checkpoint import load_checkpoint
from korotkoff.network.predict import Predictor

COHORT = [
    "data.simulated.subjects=18",
    "data.simulated.repeats=1",
    "data.folds=3",
    "data.validation_share=0.2",
]
SMALL = {
    "pan2017": [
        "model.sizes.kernels=[6,8,16]",
        "model.schedule.batch_size=16",
        "model.schedule.min_steps=100",
    ],
    "sequence": ["model.schedule.batch_size=2", "model.schedule.min_steps=50", "model.schedule.epochs=1"],
}
LEAST_ACCURACY = {"pan2017": 0.89, "sequence": 0.91}  # calling no beat Korotkoff scores about 0.6


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    return tmp_path_factory.mktemp("learning")


@pytest.fixture(scope="module", params=SMALL)
def run(request, root):
    """A fold, watched as it trains. A recording is known by its noise floor, and not by any name."""
    name = request.param
    settings = compose([*COHORT, f"model={name}", *SMALL[name], f"root={root}", f"name={name}", "fold=1"])
    examples = load_examples(list_sources(settings.data), settings.model.framing, settings.cache, 1)
    by_floor = {example.sounds.floor.tobytes(): example for example in examples}
    learnt_from, stopping_scores = set(), []
    step, check = BeatModule.training_step, EarlyStopping.on_validation_end

    def watch_step(self, batches):
        floors = (floor.cpu().numpy().tobytes() for batch in batches for floor in batch.floors)
        learnt_from.update(by_floor[floor].source.subject for floor in floors)
        return step(self, batches)

    def watch_stopping(self, trainer, module):
        stopping_scores.append(float(trainer.callback_metrics[self.monitor]))
        check(self, trainer, module)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(BeatModule, "training_step", watch_step)
        patch.setattr(EarlyStopping, "on_validation_end", watch_stopping)
        patch.setattr(callbacks, "confusion_picture", lambda counts: torch.zeros(2, 2, 3))
        checkpoint = load_checkpoint(*train(settings))
    predictor = Predictor(checkpoint)

    def scored(role):
        chosen = [example for example in examples if example.source.subject in checkpoint.subjects[role]]
        probabilities = [predictor.probabilities(example.sounds) for example in chosen]
        return np.concatenate(probabilities), np.concatenate([example.labels for example in chosen])

    return SimpleNamespace(
        name=name,
        checkpoint=checkpoint,
        scored=scored,
        learnt_from=learnt_from,
        stopping_scores=stopping_scores,
    )


def test_a_network_learns_to_hear_subjects_that_it_never_met(run):
    probabilities, labels = run.scored("test")
    assert ((probabilities >= 0.5) == labels).mean() >= LEAST_ACCURACY[run.name]


def test_only_training_subjects_reach_the_optimiser(run):
    subjects = run.checkpoint.subjects
    assert run.learnt_from == set(subjects["training"])
    assert (
        run.learnt_from.isdisjoint(subjects["test"] + subjects["validation"]) and len(subjects["test"]) == 6
    )


def test_only_validation_subjects_stop_training_and_choose_the_weights(run):
    probabilities, labels = run.scored("validation")
    loss = -np.log(np.where(labels, probabilities, 1 - probabilities)).mean()
    assert min(run.stopping_scores) == pytest.approx(loss, rel=0.02)
    assert run.checkpoint.history["beats"] == len(labels)
    assert run.checkpoint.history["kept_round"] == np.argmin(run.stopping_scores) + 1
    assert set(run.checkpoint.subjects["validation"]).isdisjoint(run.checkpoint.subjects["test"])
