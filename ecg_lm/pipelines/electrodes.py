"""Misplaced electrodes, found by the `electrodes` checkpoint in the template beats of `wave-v2`.

It reads the values that the encoders read, and is small enough for NumPy. So every interface can ask it, whatever its
own model, with no further pass of an encoder.
"""

import warnings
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
from ..signal.cables import CHEST_FAULTS, FROM_I_AND_II, INVERTED, LIMB_FAULTS, LIMBS, Miswiring
from ..signal.electrodes import has_standard_leads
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

_MOST_TEMPLATES, _SECONDS = 6, 60  # that are read, around a recording's middle
_WIDEST_MV = 3.0  # to which the widest lead is scaled if the unit is unknown
_FLOOR = 0.02  # of a wave's size over all leads: a lead that shows less of it has no direction
_MISFIT = 0.2  # the part of the limb leads that I and II leave unexplained, from which no order of cables gives them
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
    sizes = np.linalg.norm(leads[:LIMBS], axis=1)
    given = sizes > 0
    if np.count_nonzero(live := sizes > _FLOOR * sizes.max()) >= 2:  # a dead channel says nothing of the cables
        given = live
    if np.count_nonzero(given) < 2:
        return None
    sums, seen = FROM_I_AND_II[given], leads[:LIMBS][given]
    limbs = FROM_I_AND_II @ np.linalg.solve(sums.T @ sums, sums.T @ seen)
    if np.linalg.norm(limbs[given] - seen) > _MISFIT * np.linalg.norm(seen):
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
    count = owners.max(initial=0)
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
    length = round(_SECONDS * recording.sampling_rate)
    start = max(0, (len(recording.signal) - length) // 2)
    minute = cropped(recording, start, start + length)
    if quick_unit_problem(minute):
        signal = np.where(np.isfinite(signal := np.asarray(minute.signal)), signal, np.nan)
        widest = np.fmax.reduce(np.fmax.reduce(signal) - np.fmin.reduce(signal))
        minute = replace(minute, signal=signal * (_WIDEST_MV / (widest or 1)), unit="mV", unit_stated=True)
        if quick_unit_problem(minute):
            return []
    return template_beats(_table().scheme.encode([Request(minute)], offsets=False)[0].ids)


def miswirings(source: Source, tokens: Tokens | None = None, max_bpm: float | None = None) -> tuple[Miswiring, ...]:
    """How the electrodes of a twelve-lead ECG look misplaced, if they do: at most one fault of each list.

    Args:
        source: Screened. Anything but a twelve-lead ECG has no such faults.
        tokens: Its own in `wave-v2`, if they are made. Otherwise a minute is tokenized here.
        max_bpm: As for `detect_r_peaks`. The network knows only people, so a small animal is not judged.
    """
    if not isinstance(source, Recording) or not has_standard_leads(source):
        return ()
    if slowed_rate(source.sampling_rate, max_bpm) != source.sampling_rate:
        return ()
    unsized = _table().scheme.field_ids["SIZE"][-1]
    if not (beats := _own_beats(source) if tokens is None or unsized in tokens.ids else template_beats(tokens.ids)):
        return ()
    weights, found = shipped_weights(), []
    each = zip(FAULTS, fault_logits(np.stack(beats), weights), weights["thresholds"], strict=True)
    for faults, logits, threshold in each:
        chances = softmax(logits.mean(axis=0))[1:]
        if chances.sum() >= threshold:
            found.append(faults[chances.argmax()])
    return (INVERTED,) if INVERTED in found else tuple(found)


def warn_of_miswirings(source: Source, tokens: Tokens | None = None, max_bpm: float | None = None) -> None:
    for fault in miswirings(source, tokens, max_bpm):
        warnings.warn(fault.note, EcgWarning, stacklevel=2)
