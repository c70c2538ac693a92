"""Finding the recordings that no split may part: copies, and where no column names the patients, one person's.

The thresholds were chosen on MIT-BIH Arrhythmia, PTB-XL, the 2017 Challenge and Long-Term AF.
`python -m benchmarks finetune_patients` measures them there and on other databases.
"""

import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import squareform
from sklearn.preprocessing import normalize
from transformers import AutoModel, PreTrainedModel

from ..analysis.embedding import recording_vectors
from ..errors import EcgWarning, Problems
from ..io.recording import BeatTimes, Recording, Source
from ..models.loading import load_pair
from ..models.losses import MULTI_LABEL
from ..quiet import say
from ..signal.conditioning import condition
from ..tokenization.base import EcgTokenizer
from ..tokenization.batching import in_batches
from .cohort import hash_of, traits_of
from .neighbours import nearest, pairs_within
from .records import LabelledData, Record
from .split import FEWEST_PATIENTS

# Copies. A fingerprint is ten seconds of a lead's slope, as a unit vector, or as many intervals between beats.
_FINGERPRINT_RATE, _FINGERPRINT_LOWPASS, _FINGERPRINT_SIZE = 50.0, 20.0, 500
_COPY_DISTANCE = 0.2  # which is a correlation of 0.98
_COPY_INTERVAL_ERROR = 0.002  # seconds, as a root mean square
_FEWEST_INTERVALS = 5

_TRAIT_SECONDS, _TRAIT_SAMPLE = 10, 250  # of a recording; and the recordings, evenly spread, that describe a cohort

# One person. Two embeddings' cosine distance counts relative to how far each lies from the rest of the cohort, since
# normal ECGs resemble each other far more than abnormal ones do.
_ENCODERS = ("base-v2", "lm-v2")
_EXCERPT_SECONDS = 60
_NEIGHBOUR = 20  # the one whose distance stands for the rest of the cohort
_SURELY_ONE = 0.24  # the relative distance within which about 1% of distinct people have another
_REPEATS = 0.2  # if this share of the recordings are so near another, people repeat in the cohort
_PROBABLY_ONE = 0.55  # then, the mean relative distance within which two clusters are one person
_PEOPLE_NEARBY, _ROUNDS = 6, 4  # the neighbour lies beyond so many people's recordings, whose number is found in rounds
_MOST_CLUSTERED = 8000  # recordings, as clustering needs the distance of every pair


def group_records(data: LabelledData, recordings: Iterable[tuple[Record, Source]], problems: Problems) -> None:
    """Join the groups of records that are copies or look like one person's, in place, and note their traits."""
    records, fingerprints = [], []
    embedded: dict[str, np.ndarray] = {}  # one signal stands for each group; embedded beat times join nearly everyone
    for batch in in_batches(recordings, lambda pair: pair[1], "checking", len(data.records)):
        for record, source in batch:
            records.append(record)
            fingerprints.append(fingerprint(source))
            record.hash = hash_of(fingerprints[-1])
            if len(records) % -(-len(data.records) // _TRAIT_SAMPLE) == 0:
                record.traits = traits_of(_middle(source, _TRAIT_SECONDS) if isinstance(source, Recording) else source)
        if not data.patients_are_known:
            new = {r.group: (r, s) for r, s in batch if r.group not in embedded and isinstance(s, Recording)}
            vectors = embed_people([source for _, source in new.values()], [record for record, _ in new.values()])
            embedded |= zip(new, vectors, strict=True)
    if problems.found or not records:
        return

    names = [record.group for record in records]
    groups = _joined(data.records, [(names, copy_labels(np.stack(fingerprints)))])
    if copies := _newly_joined(data.records, groups):
        message = f"Some recordings are copies of others under another name, such as {copies}. They are kept together."
        warnings.warn(message, EcgWarning, stacklevel=2)
    if not data.patients_are_known:
        people, repeat = person_labels(np.array(list(embedded.values())))
        guessed = _joined(data.records, [(list(groups), list(groups.values())), (list(embedded), people)])
        data.leaks_are_ruled_out = not repeat and all(record.has_signal for record in records)
        if _can_be_split(data, guessed) or not _can_be_split(data, groups):
            groups = guessed
        else:
            data.leaks_are_ruled_out = False
        _say_who_was_guessed(data, groups, groups is guessed)

    ranks = {record.group: record.rank for record in data.records}
    for record in data.records:
        record.group = groups[record.group]
        record.rank = ranks[record.group]


def _joined(records: Sequence[Record], labellings: Sequence[tuple[Sequence[str], Iterable[object]]]) -> dict[str, str]:
    """Each group's new name, which is that of the first in rank of all that some labelling joins it to."""
    names = list(dict.fromkeys(record.group for record in sorted(records, key=lambda record: record.rank)))
    index = {name: i for i, name in enumerate(names)}
    pairs = []
    for members, labels in labellings:
        first: dict[object, int] = {}
        for name, label in zip(members, labels, strict=True):
            pairs.append((index[name], first.setdefault(label, index[name])))
    components = _components(len(names), *np.reshape(pairs, (-1, 2)).T)
    firsts = np.unique(components, return_index=True)[1]
    return {name: names[firsts[component]] for name, component in zip(names, components, strict=True)}


def _components(count: int, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """`(count,)`, a label for each set that the pairs connect."""
    return connected_components(coo_array((np.ones(len(left)), (left, right)), (count, count)), directed=False)[1]


def _newly_joined(records: Sequence[Record], groups: dict[str, str]) -> str | None:
    """An example, in words."""
    first = {record.group: record.name for record in reversed(records)}
    pairs = (f"{first[new]} and {first[old]}" for old, new in groups.items() if old != new)
    return next(pairs, None)


def _can_be_split(data: LabelledData, groups: dict[str, str]) -> bool:
    """Whether enough groups are left for every split, and for enough of the classes."""
    sizes = Counter(label for label, _ in {(label, groups[r.group]) for r in data.records for label in r.labels})
    classes = sum(size >= FEWEST_PATIENTS for size in sizes.values())
    needed = 0 if not sizes else 1 if data.problem_type == MULTI_LABEL else 2
    return len(set(groups.values())) >= FEWEST_PATIENTS and classes >= needed


def _say_who_was_guessed(data: LabelledData, groups: dict[str, str], is_used: bool) -> None:
    if not any(record.has_signal for record in data.records):
        found = "beat times do not tell people apart"
    elif not is_used:
        found = "the recordings look too alike to tell people apart"
    elif example := _newly_joined(data.records, groups):
        count = f"{len(set(groups.values()))} groups of {len(data.records)} recordings"
        found = f"those that look like one person's, such as {example}, are kept together: {count}"
    else:
        found = "no two recordings look like one person's"
    say(f"No column names the patients, and {found}.")
    if data.trains and not data.leaks_are_ruled_out:
        say(
            "One person may still lie in two splits, so no gain will be claimed. "
            "Give a column `patient`, even if it only says that each recording is another person's."
        )


# Copies


def _middle(recording: Recording, seconds: float) -> Recording:
    """Many recordings begin alike, with a calibration pulse or with their leads off."""
    size = round(seconds * recording.sampling_rate)
    start = max(0, (len(recording.signal) - size) // 2)
    return replace(recording, signal=recording.signal[start : start + size])


def fingerprint(source: Source) -> np.ndarray:
    """A vector that another rate, gain or rounding barely changes. It is zero if there is nothing to compare."""
    vector = np.zeros(_FINGERPRINT_SIZE, np.float32)
    if isinstance(source, BeatTimes):
        intervals = np.diff(source.peaks[: _FINGERPRINT_SIZE + 1]) / source.sampling_rate
        if len(intervals) >= _FEWEST_INTERVALS:
            vector[: len(intervals)] = intervals * _COPY_DISTANCE / (_COPY_INTERVAL_ERROR * np.sqrt(len(intervals)))
        return vector
    lead = _middle(source, _FINGERPRINT_SIZE / _FINGERPRINT_RATE).select()
    slope = np.diff(condition(lead.signal[:, 0], lead.sampling_rate, _FINGERPRINT_RATE, _FINGERPRINT_LOWPASS).signal)
    if size := np.linalg.norm(slope[:_FINGERPRINT_SIZE]):
        vector[: len(slope)] = slope[:_FINGERPRINT_SIZE] / size
    return vector


def copy_labels(fingerprints: np.ndarray) -> np.ndarray:
    """`(recordings,)`, the same for copies of one."""
    known = np.flatnonzero(fingerprints.any(axis=1))
    if not len(known):
        return np.arange(len(fingerprints))
    left, right = pairs_within(fingerprints[known], _COPY_DISTANCE)
    return _components(len(fingerprints), known[left], known[right])


# One person


@cache
def _encoders() -> list[tuple[PreTrainedModel, EcgTokenizer]]:
    return [load_pair(name, AutoModel) for name in _ENCODERS]


def embed_people(sources: Sequence[Source], records: Sequence[Record] = ()) -> list[np.ndarray]:
    """For each, a unit vector from both encoders, of which each errs on other people. It is zero without beats.

    Those of their `records` that were tokenized whole keep their tokens, unless there was something to warn of.
    """
    if not sources:
        return []
    models, (tokenizer, *_) = zip(*_encoders(), strict=True)
    excerpts = [_middle(source, _EXCERPT_SECONDS) if isinstance(source, Recording) else source for source in sources]
    with warnings.catch_warnings(record=True, action="always", category=EcgWarning) as caught:
        batch = tokenizer.encode_batch(excerpts)
    for record, tokens in zip(records, batch, strict=False):
        if record.kept is not None and record.duration <= _EXCERPT_SECONDS and not caught:
            record.tokens = {tokenizer.vocabulary.fingerprint: tokens}
    windows = [[tokens.ids] for tokens in batch]
    vectors = normalize(np.hstack([normalize(recording_vectors(model, windows)) for model in models]))
    return [vector * (len(tokens.peaks) > 1) for vector, tokens in zip(vectors, batch, strict=True)]


def person_labels(vectors: np.ndarray) -> tuple[np.ndarray, bool]:
    """`(recordings,)`, the same for those that look like one person's; and whether people repeat among them.

    Only the nearest are joined, unless they show that people repeat. Then a missed join costs more than a wrong one.
    """
    known = np.flatnonzero([vector.any() for vector in vectors])
    if len(known) < FEWEST_PATIENTS:
        return np.arange(len(vectors)), False
    distances, neighbours = nearest(vectors[known], min(_NEIGHBOUR, len(known) // 2))
    reach = distances[:, -1]
    left, rank = np.nonzero(distances <= _SURELY_ONE * np.sqrt(reach[:, None] * reach[neighbours]))
    right = neighbours[left, rank]
    repeat = len(set(left)) >= _REPEATS * len(known)
    if repeat and len(known) <= _MOST_CLUSTERED:
        _, firsts, clusters = np.unique(_clusters(vectors[known]), return_index=True, return_inverse=True)
        left, right = np.append(left, np.arange(len(known))), np.append(right, firsts[clusters])
    return _components(len(vectors), known[left], known[right]), repeat


def _clusters(vectors: np.ndarray) -> np.ndarray:
    """By average linkage. The more recordings a person has, the further off is the first that is another's."""
    distances = np.maximum(1 - vectors @ vectors.T, 1e-6)
    neighbour = _NEIGHBOUR
    for _ in range(_ROUNDS):
        rank = min(neighbour, len(vectors) // 2)
        scale = np.sqrt(np.partition(distances, rank)[:, rank])
        tree = linkage(squareform(distances / scale / scale[:, None], checks=False), "average")
        clusters = fcluster(tree, _PROBABLY_ONE, "distance")
        neighbour = max(neighbour, round(_PEOPLE_NEARBY * np.bincount(clusters)[clusters].mean()))
    return clusters
