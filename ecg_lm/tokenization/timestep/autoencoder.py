"""The temporal autoencoder of a timestep vocabulary: running it in NumPy, and fitting it. Only fitting needs torch.

Its output layer is linear. The TAE-CLSA paper's ends in a ReLU, which cannot give a negative voltage.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, fields
from itertools import pairwise
from typing import Any

import numpy as np

from ...errors import EcgError, check_choice
from ...io.recording import Recording
from ...signal.threads import progress_bar
from ..quantizing import Reservoir
from ..vocabulary import Vocabulary, prefixed
from .steps import MAX_BITS, StepSettings, frames, prepare_steps

PRESETS: dict[str, dict[str, Any]] = {
    "default": {},
    "paper": {"baseline": None, "latent_size": 6, "see_centre": False, "shortcut": False},
    "one_lead": {
        "leads": None,
        "rate": 250.0,
        "lowpass": 45.0,
        "normalize": True,
        "latent_size": 1,
        "hidden_sizes": [4],
    },
}
_PIECE = 64  # time steps; frames are cut from a piece only when its batch is made
_BATCH_PIECES, _WHITENING_PIECES = 16, 4000
_LEARNING_RATE, _WEIGHT_DECAY, _WARM_UP = 1e-2, 0.01, 0.05  # the warm-up is a share of the steps
_FINEST_BITS = 12


@dataclass(frozen=True)
class Architecture:
    """The shape of the autoencoder.

    Attributes:
        frame_size: The window of time steps, an odd number.
        hidden_sizes: The encoder's ReLU layers; the decoder mirrors them.
        see_centre: Show the encoder the middle step too. The paper predicts it from its neighbours alone.
        shortcut: Add a linear path beside each half, which keeps small waves free of ReLU's kinks.
    """

    frame_size: int = 9
    latent_size: int = 8
    hidden_sizes: tuple[int, ...] | list[int] = (12, 8)
    see_centre: bool = True
    shortcut: bool = True

    def __post_init__(self) -> None:
        if self.frame_size < 3 or self.frame_size % 2 == 0:
            raise EcgError(f"frame_size is {self.frame_size}. Give an odd number of at least 3.")
        if min(self.latent_size, *self.hidden_sizes, 1) < 1:
            raise EcgError("latent_size and hidden_sizes must be above zero. Raise them.")


def dense(x: Any, weights: Mapping[str, Any]) -> Any:
    """One half, on arrays or on tensors: dense layers with ReLU between them, plus its shortcut if it has one."""
    out = x
    depth = sum(name.startswith("layers.") for name in weights) // 2
    for layer in range(depth):
        out = (out.clip(min=0) if layer else out) @ weights[f"layers.{layer}.weight"].T
        out += weights[f"layers.{layer}.bias"]
    return out + x @ weights["shortcut.weight"].T if "shortcut.weight" in weights else out


def _inputs(framed: np.ndarray, see_centre: bool) -> np.ndarray:
    seen = framed if see_centre else np.delete(framed, framed.shape[1] // 2, axis=1)
    return np.ascontiguousarray(seen).reshape(len(seen), -1)


def encode(framed: np.ndarray, encoder: Mapping[str, np.ndarray], see_centre: bool) -> np.ndarray:
    """From `(steps, frame_size, leads)` to `(steps, latent_size)`."""
    return dense(_inputs(framed, see_centre), encoder)


def _sample(recordings: Iterable[Recording], settings: StepSettings, margin: int, size: int, seed: int) -> np.ndarray:
    """Random pieces without gaps, `(pieces, steps, leads)`, each with a margin for its frames."""
    reservoir = Reservoir(size, seed)
    for recording in recordings:
        prepared = prepare_steps(recording, settings)
        keep = ~prepared.gap[_PIECE // 2 :: _PIECE]
        pieces = frames(prepared.signal, _PIECE + 2 * margin + 1)[_PIECE // 2 :: _PIECE][keep]
        reservoir.add({"pieces": pieces}, np.ones(len(pieces)))
    if reservoir.seen < 2:
        raise EcgError("The recordings hold too little signal to train on. Give some that are not flat or missing.")
    return reservoir.sample()["pieces"]


def _frames_of(pieces: np.ndarray, frame_size: int, every: int = 1) -> np.ndarray:
    """`(frames, frame_size, leads)`."""
    windows = np.lib.stride_tricks.sliding_window_view(pieces, frame_size, axis=1)[:, ::every]
    return windows.swapaxes(2, 3).reshape(-1, frame_size, pieces.shape[2])


def _new_half(sizes: list[int], shortcut: bool) -> dict[str, Any]:
    """Its weights, as torch begins them."""
    from torch import nn

    parts: dict[str, nn.Module] = {"layers": nn.ModuleList(nn.Linear(a, b) for a, b in pairwise(sizes))}
    if shortcut:
        parts["shortcut"] = nn.Linear(sizes[0], sizes[-1], bias=False)
    return dict(nn.ModuleDict(parts).named_parameters())


def _fit(pieces: np.ndarray, shape: Architecture, steps: int, seed: int) -> tuple[dict[str, np.ndarray], float]:
    """Learn to rebuild each frame's middle step. Returns the weights, and the mean squared error at the end."""
    import torch
    from transformers import get_cosine_schedule_with_warmup

    torch.manual_seed(seed)
    rng, leads = np.random.default_rng(seed), pieces.shape[2]
    seen = leads * (shape.frame_size if shape.see_centre else shape.frame_size - 1)
    encoder = _new_half([seen, *shape.hidden_sizes, shape.latent_size], shape.shortcut)
    decoder = _new_half([shape.latent_size, *shape.hidden_sizes[::-1], leads], shape.shortcut)
    parameters = [*encoder.values(), *decoder.values()]
    matrices, biases = ([each for each in parameters if each.ndim == ndim] for ndim in (2, 1))
    groups = [{"params": matrices, "weight_decay": _WEIGHT_DECAY}, {"params": biases, "weight_decay": 0.0}]
    optimizer = torch.optim.AdamW(groups, _LEARNING_RATE)
    schedule = get_cosine_schedule_with_warmup(optimizer, int(_WARM_UP * steps), steps)
    epochs = math.ceil(steps * _BATCH_PIECES / len(pieces))
    order = np.concatenate([rng.permutation(len(pieces)) for _ in range(epochs)])
    batches = order[: steps * _BATCH_PIECES].reshape(steps, _BATCH_PIECES)
    losses = []
    for batch in progress_bar(batches, "training", None, "step"):
        framed = _frames_of(pieces[batch], shape.frame_size)
        rebuilt = dense(dense(torch.tensor(_inputs(framed, shape.see_centre)), encoder), decoder)
        loss = torch.nn.functional.mse_loss(rebuilt, torch.tensor(framed[:, shape.frame_size // 2]))
        optimizer.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(parameters, 1.0)
        optimizer.step()
        schedule.step()
        losses.append(loss.item())
    halves = {"encoder": encoder, "decoder": decoder}
    arrays = {f"{half}.{name}": value.detach().numpy() for half in halves for name, value in halves[half].items()}
    return arrays, float(np.mean(losses[-max(1, steps // 10) :]))


def _whitening(latent: np.ndarray) -> dict[str, np.ndarray]:
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(latent.T)))
    spread = np.sqrt(np.maximum(variances, 1e-6 * variances.max() + 1e-20))
    arrays = {"mean": np.median(latent, axis=0), "forward": axes / spread, "inverse": (axes * spread).T}
    return {name: np.array(array, np.float32, order="C") for name, array in arrays.items()}


def fit_vocabulary(
    recordings: Iterable[Recording],
    preset: str,
    changes: dict[str, Any],
    seed: int,
    steps: int,
    max_pieces: int,
    bits: int | None,
) -> Vocabulary:
    """`train_timestep_tokenizer` describes the arguments."""
    check_choice("timestep preset", preset, PRESETS)
    step_names = [field.name for field in fields(StepSettings)]
    for name in changes:
        check_choice("timestep setting", name, [*step_names, *(field.name for field in fields(Architecture))])
    chosen = PRESETS[preset] | changes
    preprocessing = StepSettings(**{name: value for name, value in chosen.items() if name in step_names})
    shape = Architecture(**{name: value for name, value in chosen.items() if name not in step_names})
    if steps < 1:
        raise EcgError(f"steps is {steps}. Give a number above zero.")
    most = min(MAX_BITS // shape.latent_size, _FINEST_BITS)
    if not 2 <= (bits := bits or most) <= most:
        raise EcgError(
            f"An id holds {MAX_BITS} bits, so {shape.latent_size} latents cannot take {bits} each. Use fewer."
        )

    pieces = _sample(recordings, preprocessing, shape.frame_size // 2, max_pieces, seed)
    arrays, loss = _fit(pieces, shape, steps, seed)
    settings = {
        "steps": asdict(preprocessing) | {"leads": preprocessing.leads and list(preprocessing.leads)},
        "latent_bits": bits,
        "latent_size": shape.latent_size,
        "frame_size": shape.frame_size,
        "see_centre": shape.see_centre,
    }
    framed = _frames_of(pieces[:_WHITENING_PIECES], shape.frame_size, every=4)
    latent = encode(framed, Vocabulary(settings, arrays).under("encoder"), shape.see_centre)
    arrays |= prefixed("whitening", _whitening(latent.astype(float)))
    return Vocabulary(settings, arrays, {"preset": preset, "seed": seed, "steps": steps, "loss": loss})
