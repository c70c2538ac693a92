"""The reference that explanations are measured from: what is usual in PTB-XL's normal records.

`python -m ecg_lm.recipes.reference_beat` makes the shipped file again, from the databases in `$ECG_LM_DATA`.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np
from safetensors.numpy import save

from ..analysis.explaining.reference import REFERENCE_FILE
from ..data import load_database
from ..io.leads import STANDARD_LEADS
from ..io.read import as_recording
from ..io.recording import Recording
from ..signal.network import Network, shipped_weights
from ..storage import atomic_file
from ..tokenization.wave.extractor import Take, block_features
from ..tokenization.wave.fields import RHYTHM_LEADS, TEMPLATE_LEAD
from ..tokenization.wave.groups import TokenGroups

_RECORDS = 500
_BPM = (60, 75)  # the T waves of hearts at very different rates would average to a flat one


def _groups(recording: Recording, network: Network) -> list[TokenGroups]:
    blocks = block_features([Take(recording, recording.sampling_rate)], network)
    return [part for groups, _ in blocks for part in groups if part.kind != "beatless"]


def _normal_records(network: Network) -> Iterator[Recording]:
    """Of folds 1 to 8, those that are called a normal ECG in sinus rhythm and nothing else."""
    rows = load_database("ptbxl", split="train")
    for index, statements in enumerate(rows.with_format(None)["statements"][:]):
        if sorted(statements) == ["NORM", "SR"]:
            recording = as_recording(rows[index])
            intervals = np.exp(_groups(recording, network)[0].values["RR"])
            if _BPM[0] <= 60 / np.nanmedian(intervals) <= _BPM[1]:
                yield recording


def _in_pairs(recording: Recording) -> Iterator[Recording]:
    """Beats are described on two leads alone, so each lead must have its turn."""
    for first in range(0, len(recording.leads), RHYTHM_LEADS):
        pair = slice(first, first + RHYTHM_LEADS)
        yield replace(recording, signal=recording.signal[:, pair], leads=recording.leads[pair])


def usual_values() -> dict[str, np.ndarray]:
    """Each field's median under `word.field`, with a row for each standard lead where the word is a lead's.

    The template beat is the mean in mV instead, so that the limb leads still add up as they must.
    """
    network, found = Network.of(shipped_weights()), defaultdict(list)
    for recording in islice(_normal_records(network), _RECORDS):
        beats, template = _groups(recording, network)
        for part in (beats, template):
            for field, values in part.values.items():
                found[f"{part.kind}.{field}"].append(values)
        for part in (template, *(_groups(pair, network)[0] for pair in _in_pairs(recording))):
            for field, values in part.lead_values.items():
                found[f"{part.kind}_lead.{field}"].append(values)
    joined = {name: np.concatenate(parts) for name, parts in found.items()}

    def by_lead(word: str, values: np.ndarray) -> list[np.ndarray]:
        return [values[joined[f"{word}.LEAD_"] == lead] for lead in range(len(STANDARD_LEADS))]

    usual = {}
    for name, values in joined.items():
        word = name.partition(".")[0]
        if word.endswith("_lead"):
            usual[name] = np.stack([np.nanmedian(own, axis=0) for own in by_lead(word, values)])
        else:
            usual[name] = np.nanmedian(values, keepdims=True)
    shape, size = f"{TEMPLATE_LEAD}.template", f"{TEMPLATE_LEAD}.SIZE"
    beat = np.stack([own.mean(axis=0) for own in by_lead(TEMPLATE_LEAD, joined[shape] * np.exp(joined[size])[:, None])])
    sizes = np.ptp(beat, axis=1)
    usual |= {shape: beat / sizes[:, None], size: np.log(sizes)}
    return {name: values.astype(np.float32) for name, values in usual.items()}


if __name__ == "__main__":
    about = f"{_RECORDS} normal records of PTB-XL's folds 1 to 8 (Wagner et al. 2020, CC BY 4.0)"
    with atomic_file(REFERENCE_FILE) as temporary:
        temporary.write_bytes(save(usual_values(), {"data": f"{about}; python -m ecg_lm.recipes.reference_beat"}))
