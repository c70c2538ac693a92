"""Misplaced electrodes, found by the `electrodes` checkpoint in the template beats of `wave-v2`.

It reads the values that the encoders read, and is small enough for NumPy. So every interface can ask it, whatever its
own model, with no further pass of an encoder.
"""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from safetensors.numpy import load_file
from scipy.special import softmax

from ..errors import EcgWarning
from ..io.leads import STANDARD_LEADS
from ..io.recording import Recording, Source
from ..signal.cables import CHEST_FAULTS, INVERTED, LIMB_FAULTS, LIMBS, Miswiring, limbs_from
from ..signal.electrodes import BROKEN_SHARE, STRIP_SECONDS, has_standard_leads
from ..signal.millivolts import quick_unit_problem
from ..signal.pacing import cropped
from ..signal.peaks import slowed_rate
from ..storage import PACKAGE, pretrained
from ..tokenization.base import EcgTokenizer
from ..tokenization.encoding import Request, Tokens
from ..tokenization.vocabulary import FILES, Vocabulary
from ..tokenization.wave.decoding import SHAPE, SIZE, token_values
from ..tokenization.wave.fields import COMPONENTS, TEMPLATE
from ..tokenization.wave.scheme import WaveScheme

WEIGHTS_FILE = PACKAGE / "checkpoints" / "electrodes" / "network.safetensors"
FAULTS = (LIMB_FAULTS, CHEST_FAULTS)  # the network has an output for no fault of each list, and one for each fault

_MOST_TEMPLATES = 6  # that are read, around a recording's middle
_WIDEST_MV = 3.0  # to which the widest lead is scaled if the unit is unknown
_FLOOR = 0.02  # of a wave's size over all leads: a lead that shows less of it has no direction
_WAVES = np.repeat(np.eye(len(COMPONENTS), dtype=np.float32), list(COMPONENTS.values()), axis=1)  # (waves, components)
_PAIRS = np.triu_indices(len(STANDARD_LEADS), 1)


class _Table(NamedTuple):
    """`wave-v2`, each id's value, and the mean and spread of a template beat's components."""

    scheme: WaveScheme
    values: np.ndarray
    mean: np.ndarray
    spread: np.ndarray


@cache
def _table() -> _Table:
    scheme = WaveScheme(Vocabulary.load(*(str(Path(pretrained("wave-v2"), name)) for name in FILES.values())))
    mean, axes, spread = (scheme.vocabulary.arrays[f"{TEMPLATE}.{name}"] for name in ("mean", "axes", "spread"))
    vectors = token_values(scheme)
    return _Table(scheme, vectors[:, SIZE] + vectors[:, SHAPE].sum(axis=1), axes @ mean, spread)


@cache
def shipped_weights() -> dict[str, np.ndarray]:
    """Each layer's `weight`, shaped `(inputs, outputs)`, and `bias`; and the `thresholds` of the two lists."""
    return {name: array.astype(np.float32) for name, array in load_file(WEIGHTS_FILE).items()}


def _with_all_limbs(leads: np.ndarray) -> np.ndarray | None:
    """From `(12, components)` with zeros for an absent lead. None unless two directions explain the limb leads."""
    powers = np.square(leads[:LIMBS]).sum(axis=1)
    live = powers > _FLOOR**2 * powers.max()  # a dead channel says nothing of the cables
    given = live if live.sum() >= 2 else powers > 0
    if given.sum() < 2:
        return None
    seen = leads[:LIMBS][given]
    limbs = limbs_from(tuple(given.tolist())) @ seen
    if np.square(limbs[given] - seen).sum() > BROKEN_SHARE**2 * powers[given].sum():
        return None
    return np.concatenate([limbs, leads[LIMBS:]], dtype=np.float32)


def template_beats(ids: np.ndarray) -> list[np.ndarray]:
    """Those nearest the middle that can be judged, each `(12, components)` in mV, and so linear in the signal."""
    table = _table()
    fields = table.scheme.field_ids
    first = fields[table.scheme.components[0]]
    # A template's lead word is the lead, its size and then its components. Its first one follows the opening token.
    words = np.flatnonzero((ids >= first.start) & (ids < first.stop)) - 2
    owners = np.cumsum(ids[words - 1] < fields["USUAL"].stop)
    count = int(owners.max(initial=0))
    beats = []
    for owner in range(1, count + 1)[max(0, count - _MOST_TEMPLATES) // 2 :][:_MOST_TEMPLATES]:
        own = words[owners == owner]
        values = table.values[ids[own[:, None] + np.arange(1, 2 + len(table.mean))]]
        leads = np.zeros((len(fields["LEAD_"]), len(table.mean)), np.float32)
        leads[ids[own] - fields["LEAD_"].start] = (table.mean + values[:, 1:] * table.spread) * np.exp(values[:, :1])
        beats.append(_with_all_limbs(leads[: len(STANDARD_LEADS)]))
    return [beat for beat in beats if beat is not None]


def features(beats: np.ndarray) -> np.ndarray:
    """From `(beats, 12, components)`: of P, QRS and T, each lead's shape and size, and its likeness to each other."""
    powers = np.square(beats) @ _WAVES.T  # (beats, 12, waves)
    overall = powers.mean(axis=1, keepdims=True) + 1e-12
    sizes = np.sqrt(powers + _FLOOR**2 * overall)
    shapes = beats / (sizes @ _WAVES)
    likeness = [(shapes * wave) @ shapes.transpose(0, 2, 1) for wave in _WAVES]
    log_sizes = np.log(sizes / np.sqrt(overall.mean(axis=2, keepdims=True)))
    parts = [shapes, log_sizes, *(each[:, _PAIRS[0], _PAIRS[1]] for each in likeness)]
    return np.concatenate([part.reshape(len(beats), -1) for part in parts], axis=1)


def fault_logits(beats: np.ndarray, weights: dict[str, np.ndarray]) -> list[np.ndarray]:
    """For each list of `FAULTS`, `(beats, 1 + faults)`. The first column is for none of them."""
    x = features(beats)
    for layer in ("first", "second"):
        x = np.maximum(x @ weights[f"{layer}.weight"] + weights[f"{layer}.bias"], 0)
    return np.split(x @ weights["last.weight"] + weights["last.bias"], [1 + len(LIMB_FAULTS)], axis=1)


def shares_tokens(tokenizer: EcgTokenizer, source: Source) -> bool:
    """Whether the tokens that a model is about to read of a source serve `miswirings` too."""
    twelve = isinstance(source, Recording) and source.unit is not None and has_standard_leads(source)
    return twelve and tokenizer.vocabulary.fingerprint == _table().scheme.vocabulary.fingerprint


def _own_beats(recording: Recording) -> list[np.ndarray]:
    """Of the middle minute. Only the leads' sizes beside one another count, so any unit will do."""
    length = round(_MOST_TEMPLATES * STRIP_SECONDS * recording.sampling_rate)
    start = max(0, (len(recording.signal) - length) // 2)
    minute = cropped(recording, start, start + length)
    if quick_unit_problem(minute):
        signal = np.where(np.isfinite(signal := np.asarray(minute.signal)), signal, np.nan)
        widest = np.fmax.reduce(np.fmax.reduce(signal) - np.fmin.reduce(signal))
        minute = replace(minute, signal=signal * (_WIDEST_MV / (widest or 1)), unit="mV", unit_stated=True)
        if quick_unit_problem(minute):
            return []
    return template_beats(_table().scheme.encode([Request(minute)], offsets=False)[0].ids)


def beats_to_judge(source: Source, tokens: Tokens | None = None, max_bpm: float | None = None) -> list[np.ndarray]:
    """The `template_beats` of a twelve-lead ECG, and none of anything else.

    Args:
        source: Screened.
        tokens: Its own in `wave-v2`, if they are made. Otherwise a minute is tokenized here.
        max_bpm: As for `detect_r_peaks`. The network knows only people, so a small animal is not judged.
    """
    if not isinstance(source, Recording) or not has_standard_leads(source):
        return []
    if slowed_rate(source.sampling_rate, max_bpm) != source.sampling_rate:
        return []
    unsized = _table().scheme.field_ids["SIZE"][-1]
    return _own_beats(source) if tokens is None or unsized in tokens.ids else template_beats(tokens.ids)


def each_miswirings(batch: Sequence[Sequence[np.ndarray]]) -> list[tuple[Miswiring, ...]]:
    """From each recording's `beats_to_judge`, how its electrodes look misplaced: at most one fault of each list."""
    counts = np.array(list(map(len, batch)), int)
    found: list[tuple[Miswiring, ...]] = [()] * len(batch)
    if not len(judged := np.flatnonzero(counts)):
        return found
    weights, firsts = shipped_weights(), (np.cumsum(counts) - counts)[judged]
    logits = fault_logits(np.array([beat for beats in batch for beat in beats]), weights)
    for faults, own, threshold in zip(FAULTS, logits, weights["thresholds"], strict=True):
        chances = softmax(np.add.reduceat(own, firsts) / counts[judged, None], axis=1)[:, 1:]
        for row in np.flatnonzero(chances.sum(axis=1) >= threshold):
            found[judged[row]] += (faults[chances[row].argmax()],)
    return [(INVERTED,) if INVERTED in own else own for own in found]


def miswirings(source: Source, tokens: Tokens | None = None, max_bpm: float | None = None) -> tuple[Miswiring, ...]:
    """`each_miswirings` for one source."""
    return each_miswirings([beats_to_judge(source, tokens, max_bpm)])[0]


def warn_of_miswirings(source: Source, tokens: Tokens | None = None, max_bpm: float | None = None) -> None:
    for fault in miswirings(source, tokens, max_bpm):
        warnings.warn(fault.note, EcgWarning, stacklevel=2)
