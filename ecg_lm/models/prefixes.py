"""What the decoder knows at each token without learning: which field comes next, and what the recording has shown.

Nothing here looks ahead, and nothing has a limit of length.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ..signal.jit import compiled
from ..tokenization.vocabulary import LEADS, NOISE_ID
from ..tokenization.wave.fields import GROUP_KINDS, RHYTHM_LEADS, TEMPLATE
from .words import NO_SLOT, Slots, Words

# What is kept of the past at each step: nothing but the last, about four, about thirty, and everything.
DECAYS = np.array([0.0, 0.75, 0.97, 1.0], np.float32)
SHORT_SCALE = 1

_NO_WORD = -1
_TEMPLATE_GROUP, _BEAT_GROUP = GROUP_KINDS.index(TEMPLATE), GROUP_KINDS.index("beat")
_LEAD_NAMES = len(LEADS)
_MOST_LEADS = 64


class Allowed(IntEnum):
    """What may follow a whole word."""

    GROUP = 0
    LEAD = 1
    EITHER = 2


class Prefixes(NamedTuple):
    """Each is `(tokens,)`, and describes the ids up to and including that token.

    Attributes:
        next_slot: The slot of the next token, or `NO_SLOT` if the word is whole and another must open.
        lead_slot: The slot in which a lead's name would open the next word.
        allowed: An `Allowed`, where the word is whole.
        series: Words of one kind about one lead share this number.
    """

    next_slot: np.ndarray
    lead_slot: np.ndarray
    allowed: np.ndarray
    series: np.ndarray


@compiled
def _scan(ids: np.ndarray, low: np.ndarray, high: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The columns of `Prefixes`. Kinds of word alternate between a group's head word and its lead word."""
    out = np.zeros((4, len(ids)), np.int64)
    first_lead = low[edges[1]]
    kind, slot, leads, series = _NO_WORD, NO_SLOT, 0, 0
    for at in range(len(ids)):
        token = ids[at]
        if token == NOISE_ID:
            kind, slot = _NO_WORD, NO_SLOT
        elif first_lead <= token < first_lead + _LEAD_NAMES:
            kind = max(kind, 0) | 1
            slot, leads, series = edges[kind], leads + 1, kind * _LEAD_NAMES + token - first_lead
        for head in range(0, len(edges) - 1, 2):
            if low[edges[head]] <= token < high[edges[head]]:
                kind, slot, leads, series = head, edges[head], 0, head * _LEAD_NAMES
        if token > NOISE_ID and slot != NO_SLOT:  # other special tokens, such as `[SEP]`, change nothing
            slot = slot + 1 if slot + 1 < edges[kind + 1] else NO_SLOT
        allowed = Allowed.EITHER.value
        if kind == _NO_WORD or leads >= (_MOST_LEADS if kind // 2 == _TEMPLATE_GROUP else RHYTHM_LEADS):
            allowed = Allowed.GROUP.value
        elif leads == 0 and kind // 2 != _BEAT_GROUP:  # only a beat can be known by its time alone
            allowed = Allowed.LEAD.value
        out[0, at], out[1, at], out[2, at], out[3, at] = slot, edges[max(kind, 0) | 1], allowed, series
    return out


def scan_prefixes(ids: np.ndarray, slots: Slots) -> Prefixes:
    """For one row of ids."""
    return Prefixes(*_scan(ids, slots.low, slots.high, slots.edges))


def series_count(slots: Slots) -> int:
    return (len(slots.edges) - 1) * _LEAD_NAMES


def longest_groups(words: Words) -> list[int]:
    """For each kind of token group, the most tokens that one can have."""
    pairs = enumerate(zip(words[::2], words[1::2], strict=True))
    return [
        len(head) + len(lead) * (_MOST_LEADS if kind == _TEMPLATE_GROUP else RHYTHM_LEADS)
        for kind, (head, lead) in pairs
    ]


@compiled
def earlier_counts(series: np.ndarray, tokens: np.ndarray, wanted: np.ndarray, size: int) -> np.ndarray:
    """`(wanted steps, DECAYS, size)`: how often each of a field's tokens came in the earlier steps of a step's series.

    Args:
        series: `(steps,)`, numbered from 0.
        tokens: `(steps,)`, counted from the field's first. One outside the field is passed over.
        wanted: `(steps,)`.
        size: Of the field.
    """
    counts = np.zeros((series.max() + 1, len(DECAYS), size), np.float32)
    out = np.empty((wanted.sum(), len(DECAYS), size), np.float32)
    row = 0
    for step in range(len(series)):
        own = counts[series[step]]
        if wanted[step]:
            for scale in range(len(DECAYS)):
                for token in range(size):
                    out[row, scale, token] = own[scale, token]
            row += 1
        if 0 <= tokens[step] < size:
            for scale in range(len(DECAYS)):
                decay = DECAYS[scale]
                for token in range(size):
                    kept = own[scale, token] * decay
                    own[scale, token] = kept if kept > np.float32(1e-6) else np.float32(0)  # tiny numbers are slow
                own[scale, tokens[step]] += 1
    return out


@compiled
def sums_so_far(table: np.ndarray, ids: np.ndarray, starts: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """`(steps, values)`: for each of some sorted steps, the sum of the ids' vectors from its word's start up to it."""
    out, total = np.empty((len(steps), table.shape[1]), np.float32), np.zeros(table.shape[1], np.float32)
    done = 0
    for row in range(len(steps)):
        if not row or starts[row] != starts[row - 1]:
            total[:], done = 0, starts[row]
        for at in range(done, steps[row] + 1):
            vector = table[ids[at]]
            for column in range(len(total)):
                total[column] += vector[column]
        done = steps[row] + 1
        for column in range(len(total)):
            out[row, column] = total[column]
    return out


@compiled
def earlier_means(series: np.ndarray, words: np.ndarray) -> np.ndarray:
    """From `(words, values)` to the means of the earlier words of each one's series, `(words, DECAYS * values)`."""
    size = words.shape[1]
    means = np.zeros((series.max() + 1, len(DECAYS) * size), np.float32)
    weights = np.zeros((len(means), len(DECAYS)), np.float32)
    out = np.empty((len(words), means.shape[1]), np.float32)
    for word in range(len(words)):
        own = means[series[word]]
        for scale in range(len(DECAYS)):
            weight = weights[series[word], scale] * DECAYS[scale] + np.float32(1)
            weights[series[word], scale] = weight
            for column in range(size):
                at = scale * size + column
                out[word, at] = own[at]
                own[at] += (words[word, column] - own[at]) / weight
    return out
