"""Training a timestep vocabulary."""

from collections.abc import Iterable
from dataclasses import fields
from typing import Any

import numpy as np
import torch

from ..errors import EcgError, check_choice
from ..io.read import as_recording
from ..models.tae.modeling_tae import EcgTaeConfig, EcgTaeModel
from ..tokenization.timestep import EcgTimestepTokenizer
from ..tokenization.timestep.steps import StepSettings, frames, prepare_steps
from ..tokenization.wave import each_recording
from ..tokenization.wave_shared.clustering import Reservoir
from .batches import Example
from .loop import train
from .settings import TrainSettings

_PIECE = 64  # time steps; frames are cut from a piece only when its batch is made

# For each preset: the preprocessing, and the autoencoder's preset and changes.
PRESETS: dict[str, tuple[dict[str, Any], str, dict[str, Any]]] = {
    "default": ({}, "default", {}),
    "paper": ({"baseline": None}, "paper", {}),
    "one_lead": (
        {"leads": None, "rate": 250.0, "lowpass": 45.0, "normalize": True},
        "default",
        {"latent_size": 1, "hidden_sizes": (4,)},
    ),
}


def train_timestep_tokenizer(
    recordings: Iterable[Any],
    sampling_rate: float | None = None,
    *,
    preset: str = "default",
    seed: int = 0,
    steps: int = 3000,
    max_pieces: int = 20_000,
    bits: int | None = None,
    **changes: Any,
) -> EcgTimestepTokenizer:
    """Train a temporal autoencoder and freeze it as a tokenizer.

    The recordings stream past once. Memory holds `max_pieces` random pieces of 64 steps, and one batch of frames.

    Args:
        recordings: An iterable of recordings, or a `datasets.Dataset` with `array` and `sampling_rate`.
        sampling_rate: In Hz, for bare arrays.
        preset: `"default"` (12 leads), `"paper"` or `"one_lead"`.
        seed: The same seed and recordings give the same vocabulary.
        steps: Optimizer steps.
        max_pieces: The size of the training sample.
        bits: For each latent number. The default is as many as fit in an id, up to 12.
        **changes: Values for `StepSettings` or `EcgTaeConfig`, such as `leads`, `latent_size` or `frame_size`.
    """
    check_choice("timestep preset", preset, PRESETS)
    preprocessing, size, defaults = PRESETS[preset]
    step_names = [field.name for field in fields(StepSettings)]
    for name in changes:
        check_choice("timestep setting", name, [*step_names, *EcgTaeConfig.__annotations__])
    settings = StepSettings(**(preprocessing | {k: v for k, v in changes.items() if k in step_names}))
    changes = defaults | {k: v for k, v in changes.items() if k not in step_names}
    config = EcgTaeConfig.from_preset(size, None, **(changes | {"num_leads": len(settings.leads or [None])}))

    reservoir = Reservoir(max_pieces, seed)
    margin = config.frame_size // 2
    for row in each_recording(recordings, "sampling frames"):
        prepared = prepare_steps(as_recording(row, sampling_rate), settings)
        keep = ~prepared.gap[_PIECE // 2 :: _PIECE]
        pieces = frames(prepared.signal, _PIECE + 2 * margin + 1)[_PIECE // 2 :: _PIECE][keep]
        reservoir.add({"frames": pieces}, np.ones(len(pieces)))
    if reservoir.seen < 2:
        raise EcgError("The recordings hold too little signal to train on. Give some that are not flat or missing.")
    sample = reservoir.sample()["frames"]

    def cut(example: Example, rng: np.random.Generator | None = None) -> Example:
        return {"frames": frames(example["frames"], config.frame_size)[margin:-margin]}

    torch.manual_seed(seed)
    model = EcgTaeModel(config)
    schedule = TrainSettings(steps, batch_size=16, learning_rate=1e-2, weight_decay=0.01, max_steps=steps, seed=seed)
    history = train(model, [{"frames": piece} for piece in sample], schedule, transform=cut)
    whitening = np.concatenate([cut({"frames": piece})["frames"][::4] for piece in sample[:4000]])
    facts = {"preset": preset, "seed": seed, "steps": steps, "loss": history[-1]["loss"]}
    return EcgTimestepTokenizer.from_autoencoder(model, settings, whitening, bits, training=facts)
