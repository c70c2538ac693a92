"""The `electrodes` checkpoint: PTB-XL's template beats, hooked up wrongly by arithmetic."""

from types import SimpleNamespace

import numpy as np
import torch
from safetensors.numpy import save_file
from scipy.special import softmax
from torch import Tensor, nn
from torch.nn import functional

from .. import training
from ..errors import EcgError
from ..io.leads import STANDARD_LEADS
from ..models.loading import load_tokenizer
from ..pipelines.electrodes import FAULTS, WEIGHTS_FILE, fault_logits, features, template_beats
from ..signal.cables import CHEST_FAULTS, FROM_I_AND_II, LIMB_FAULTS, LIMBS, Miswiring
from ..signal.electrodes import LIMB_VECTORS
from ..storage import atomic_folder, write_json
from ..tokenization.wave.fields import COMPONENTS
from ..training.batches import Batch, Example, Examples
from ..training.objectives import Loss
from .corpus.labelled import COPIES, Corpus
from .run import Run

DATA = ("ptbxl folds 1 to 8, as they are and with electrodes misplaced by arithmetic", "ptbxl fold 9, for thresholds")
_RECORD_FILE = "training.json"
_WIDTH, _DROPOUT = 256, 0.1
FALSE_ALARMS = (0.005, 0.003)  # the shares of fold 9 that are flagged for their limb leads, and for their chest leads
_FAULTY = (0.6, 0.4)  # the shares of the training examples with such faults
_LEGS_DIFFER = 0.04  # at most, as a share of the limb leads
_TURN, _FLATTENED = np.radians(10), 0.15  # the SD by which a wave's axis is turned; the share of loops made a line
_DEVIATED, _DEVIATION = 0.12, np.radians(70)  # the share of complexes that are turned by this SD, as by disease
_ROUND_AXIS = np.radians(15)  # at every second multiple, a wave vanishes from one lead
_LOST = 0.03  # the chance that a chest lead is missing or only noise, and that the P wave is all but gone


def _mixings(faults: tuple[Miswiring, ...]) -> np.ndarray:
    return np.stack([np.eye(len(STANDARD_LEADS)), *(fault.mixing for fault in faults)]).astype(np.float32)


def _drawn(faults: tuple[Miswiring, ...], share: float, count: int, rng: np.random.Generator) -> np.ndarray:
    """Each example's fault, counted from 1, or 0 for none."""
    return (1 + rng.integers(len(faults), size=count)) * (rng.random(count) < share)


def _with_other_axes(beats: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each wave is turned in the frontal plane. Some are as a simulator draws them: no loop, and a round axis."""
    beats, flattened = beats.copy(), rng.random((len(beats), 1)) < _FLATTENED
    spreads = (_TURN, np.where(rng.random((len(beats), 1)) < _DEVIATED, _DEVIATION, _TURN), _TURN)
    waves = np.split(beats[:, :LIMBS], np.cumsum(list(COMPONENTS.values()))[:-1], axis=2)
    for wave, spread in zip(waves, spreads, strict=True):
        leftward, downward = np.moveaxis(np.linalg.pinv(LIMB_VECTORS) @ wave, 1, 0)
        loop = leftward + 1j * downward
        axis = np.angle(np.square(loop).sum(axis=1, keepdims=True)) / 2
        loop, turned = loop * np.exp(-1j * axis), axis + rng.normal(0, spread, axis.shape)
        drawn = loop.real * np.exp(1j * _ROUND_AXIS * np.round(turned / _ROUND_AXIS))
        loop = np.where(flattened, drawn, loop * np.exp(1j * turned))
        wave[:] = LIMB_VECTORS @ np.stack([loop.real, loop.imag], axis=1)
    beats[rng.random(len(beats)) < _LOST, :, : COMPONENTS["P"]] *= rng.uniform(0, 0.1)
    return beats


def _hooked_up(beats: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """`(beats, 12, components)` as other people and carts might give them, and each one's two faults, `(beats, 2)`."""
    count, chest_shape = len(beats), (len(beats), len(STANDARD_LEADS) - LIMBS, 1)
    limb, chest = (_drawn(faults, share, count, rng) for faults, share in zip(FAULTS, _FAULTY, strict=True))
    chest_mixings = _mixings(CHEST_FAULTS)[chest]
    beats = chest_mixings @ _mixings(LIMB_FAULTS)[limb] @ _with_other_axes(beats, rng)
    between_legs = rng.normal(0, rng.uniform(0, _LEGS_DIFFER, (count, 1, 1)), (count, 2, 2))
    beats[:, :LIMBS] += FROM_I_AND_II @ between_legs @ beats[:, :2]
    beats[:, :LIMBS] *= np.exp(rng.normal(0, 0.25, (count, 1, 1)))
    beats[:, LIMBS:] *= np.exp(rng.normal(0, 0.08, chest_shape))
    moved = np.diagonal(chest_mixings, axis1=1, axis2=2)[:, LIMBS:, None] == 0
    lost = (rng.random(chest_shape) < _LOST) & ~moved
    noise = rng.normal(size=beats[:, LIMBS:].shape) * rng.choice([0, 0, 0.01, 0.1], chest_shape)
    beats[:, LIMBS:] = np.where(lost, noise, beats[:, LIMBS:])
    return beats * rng.normal(1, 0.1, (count, 1, beats.shape[2])).astype(np.float32), np.stack([limb, chest], axis=1)


def _seeded(example: Example, rng: np.random.Generator) -> Example:
    return example | {"rng": rng}


def _collate(examples: Examples) -> Batch:
    rng = examples[0].get("rng") or np.random.default_rng(0)
    beats, labels = _hooked_up(np.stack([example["frames"] for example in examples]), rng)
    return {"frames": torch.from_numpy(features(beats)), "labels": torch.from_numpy(labels)}


class ElectrodeNetwork(nn.Module):
    """As `fault_logits`."""

    config = SimpleNamespace(num_labels=1)

    def __init__(self, inputs: int) -> None:
        super().__init__()
        self.first, self.second = nn.Linear(inputs, _WIDTH), nn.Linear(_WIDTH, _WIDTH)
        self.last = nn.Linear(_WIDTH, sum(1 + len(faults) for faults in FAULTS))
        self.dropout = nn.Dropout(_DROPOUT)

    def forward(self, frames: Tensor, labels: Tensor) -> Loss:
        logits = self.last(self.dropout(self.second(self.first(frames).relu()).relu()))
        limb, chest = logits.split([1 + len(faults) for faults in FAULTS], dim=1)
        return Loss(functional.cross_entropy(limb, labels[:, 0]) + functional.cross_entropy(chest, labels[:, 1]))

    def arrays(self) -> dict[str, np.ndarray]:
        arrays = {
            name: value.cpu().numpy().T.astype(np.float16, order="C") for name, value in self.state_dict().items()
        }
        arrays["last.bias"][1 : 1 + len(LIMB_FAULTS)] += np.log([fault.odds for fault in LIMB_FAULTS])
        return arrays


def _beats(examples: Examples) -> np.ndarray:
    return np.stack([beat for example in examples for beat in template_beats(example["input_ids"])])


def thresholds(beats: np.ndarray, weights: dict[str, np.ndarray]) -> np.ndarray:
    """A fault that is really in the database counts as a false alarm."""
    chances = (softmax(logits, axis=1)[:, 1:].sum(axis=1) for logits in fault_logits(beats, weights))
    return np.array([np.quantile(own, 1 - share) for own, share in zip(chances, FALSE_ALARMS, strict=True)])


def train(run: Run, epochs: int = 24) -> None:
    """Follow a fixed schedule, with new faults in every epoch."""
    for name in (WEIGHTS_FILE.name, _RECORD_FILE):
        if (run.output / name).exists() and not run.overwrite:
            raise EcgError(f"{run.output / name} exists. Choose another folder, or give --overwrite.")
    corpus = Corpus(load_tokenizer("wave-v2"), run.data_dir, run.seed)
    beats = _beats(corpus.ptbxl()[::COPIES])
    torch.manual_seed(run.seed)
    model = ElectrodeNetwork(features(beats[:1]).shape[1])
    settings = training.TrainSettings(epochs, 512, 4e-3, 0.3, "muon", seed=run.seed)
    examples = [{"frames": beat} for beat in beats]
    history = training.train(model, examples, settings, transform=_seeded, collate=_collate, state_dir=run.progress)
    weights = model.arrays()
    weights["thresholds"] = thresholds(_beats(corpus.ptbxl("validation")), weights)
    with atomic_folder(run.output) as folder:
        save_file(weights, folder / WEIGHTS_FILE.name)
        record = {"data": DATA, "command": run.command, "seconds": round(history[-1]["seconds"])}
        write_json(folder / _RECORD_FILE, record)
