"""Misplaced electrodes, made by arithmetic: the shipped network, beside a head on the states of `base-v2`."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from sklearn.neural_network import MLPClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from transformers import AutoModel

from ecg_lm import Recording, training
from ecg_lm.data import load_database
from ecg_lm.io.read import as_recording
from ecg_lm.models.loading import load_pair, load_tokenizer
from ecg_lm.pipelines.electrodes import FAULTS, each_miswirings, template_beats
from ecg_lm.recipes.electrodes import FALSE_ALARMS
from ecg_lm.signal.cables import CHEST_FAULTS, LIMB_FAULTS, Miswiring
from ecg_lm.tokenization.encoding import with_special_tokens

from .intervals import pooled_share
from .tables import Table

Faults = tuple[Miswiring, ...]
Detector = Callable[[Sequence[np.ndarray]], list[Faults]]  # from each recording's ids

_TAUGHT = 12_000
_NEIGHBOURS = [f"V{number} and V{number + 1}" for number in range(1, 6)]
_GROUPS: dict[str, Sequence[Miswiring]] = {
    "None: false warnings": [],
    **{fault.name: [fault] for fault in LIMB_FAULTS[:4]},
    "Three limb cables rotated (2 ways)": LIMB_FAULTS[4:6],
    "An arm with the right leg (6 ways)": LIMB_FAULTS[6:],
    "Neighbouring chest leads (5 ways)": [fault for fault in CHEST_FAULTS if fault.name in _NEIGHBOURS],
    "Other chest leads (11 ways)": [fault for fault in CHEST_FAULTS if fault.name not in _NEIGHBOURS],
}


def _ids(recordings: Sequence[Recording], faults: Sequence[Faults] | None = None) -> list[np.ndarray]:
    """With each recording's faults made in its signal."""
    hooked_up = []
    for recording, own in zip(recordings, faults or [()] * len(recordings), strict=True):
        for fault in own:
            recording = replace(recording, signal=recording.signal @ fault.mixing.T.astype(np.float32))
        hooked_up.append(recording)
    return [tokens.ids for tokens in load_tokenizer("wave-v2").encode_batch(hooked_up)]


def _shipped(batch: Sequence[np.ndarray]) -> list[Faults]:
    return each_miswirings(list(map(template_beats, batch)))


class _Head:
    """For each list of faults, one hidden layer on the pooled state and on each lead's."""

    def __init__(self) -> None:
        self.encoder, rng = load_pair("base-v2", AutoModel)[0], np.random.default_rng(0)
        recordings = list(map(as_recording, load_database("ptbxl", split="train").shuffle(0).take(_TAUGHT)))
        labels = [(1 + rng.integers(len(faults), size=_TAUGHT)) * (rng.random(_TAUGHT) < 0.6) for faults in FAULTS]
        made = [
            tuple(faults[i - 1] for faults, i in zip(FAULTS, own, strict=True) if i) for own in np.transpose(labels)
        ]
        states = self._states(_ids(recordings, made))
        self.heads = [
            make_pipeline(StandardScaler(), MLPClassifier(128, alpha=0.1, max_iter=15, random_state=0)).fit(states, own)
            for own in labels
        ]
        held = self._states(_ids(list(map(as_recording, load_database("ptbxl", split="validation")))))
        self.thresholds = [
            np.quantile(head.predict_proba(held)[:, 1:].sum(axis=1), 1 - share)
            for head, share in zip(self.heads, FALSE_ALARMS, strict=True)
        ]

    def _states(self, batch: Sequence[np.ndarray]) -> np.ndarray:
        def extract(encoder: Any, inputs: dict[str, torch.Tensor]) -> np.ndarray:
            output = encoder(**inputs)
            return torch.cat([output.pooler_output, output.lead_states.flatten(1)], 1).cpu().numpy()

        examples = [{"input_ids": with_special_tokens(ids)} for ids in batch]
        return np.stack(training.predict(self.encoder, examples, extract=extract))

    def __call__(self, batch: Sequence[np.ndarray]) -> list[Faults]:
        states = self._states(batch)
        found: list[Faults] = [()] * len(batch)
        for faults, head, threshold in zip(FAULTS, self.heads, self.thresholds, strict=True):
            chances = head.predict_proba(states)[:, 1:]
            for row in np.flatnonzero(chances.sum(axis=1) >= threshold):
                found[row] += (faults[chances[row].argmax()],)
        return found


def _figures(source: Any, detectors: dict[str, Detector]) -> dict[str, dict[str, str]]:
    """For each group of faults and each detector. Each record gets one fault of a group, in turn."""
    recordings, patients = list(map(as_recording, source)), np.array(source.with_format(None)["patient"][:])
    figures: dict[str, dict[str, str]] = {}
    for title, faults in _GROUPS.items():
        made = [(faults[row % len(faults)],) for row in range(len(recordings))] if faults else None
        ids, figures[title] = _ids(recordings, made), {}
        for name, detect in detectors.items():
            found = detect(ids)
            figures[title][name] = pooled_share(list(map(bool, found)), 1, patients)
            if made:
                figures[title][name] += (
                    f", {np.mean([own[0] in said for own, said in zip(made, found, strict=True)]):.0%}"
                )
    return figures


def electrodes() -> Iterator[Table]:
    tested = load_database("ptbxl", split="test").shard(2, 0, contiguous=False)
    chapman = load_database("chapman", split="all")
    home = _figures(tested, {"PTB-XL": _shipped, "PTB-XL, a head on `base-v2`": _Head()})
    away = _figures(chapman, {"Chapman": _shipped})
    method = (
        "The share of records that get a warning, with its interval over patients, and then the share in which the "
        f"fault is rightly named. On every second record of PTB-XL's fold 10 ({len(tested):,}), and {len(chapman)} of "
        "Chapman. Faults are made in the signal by arithmetic; one that is really in a database counts as a false "
        f"warning. The head has one hidden layer on the frozen encoder's states, and learned from {_TAUGHT:,} "
        "miswired signals. Both have their thresholds from fold 9."
    )
    yield Table("electrodes", method, [{"Fault": title} | away[title] | home[title] for title in home])
