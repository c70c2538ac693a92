"""A recording's tokens depend neither on the others in its batch nor on the number of threads."""

import os
from unittest.mock import patch

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from ecg_lm import Recording
from ecg_lm.io.leads import STANDARD_LEADS
from ecg_lm.models.loading import load_tokenizer
from tests.helpers import synthetic, twelve_leads

V2 = load_tokenizer("wave-v2")
X, PEAKS = synthetic(20, rate=100)
NOISE = np.random.default_rng(0).normal(size=500) / 3
RECORDINGS = [
    Recording(twelve_leads(), 100, STANDARD_LEADS),
    Recording(X, 100, ["II"]),
    Recording(500 * X[::-1], 100, ["V1"], unit=None),
    Recording(np.concatenate([X[:700], np.full(400, np.nan), NOISE, X[:500]]), 100, ["II"]),
    Recording(np.zeros(400), 100, ["II"]),
    Recording(X[:3], 100, ["II"], unit=None),
    Recording(np.tile(X, 27), 100, ["II"]),  # two blocks
    {"peaks": PEAKS, "sampling_rate": 100},
]


def arrays(tokens):
    parts = [tokens.ids, tokens.beat_index, tokens.offsets, tokens.peaks, tokens.unreadable, tokens.group_spans]
    return [part.tobytes() for part in (*parts, *(tokens.quality or ()))]


@settings(max_examples=10)
@given(st.permutations(range(len(RECORDINGS))), st.sampled_from(["1", "2"]))
def test_a_batch_gives_each_recording_its_own_tokens(order, threads):
    alone = [arrays(V2.encode_recording(RECORDINGS[index], offsets=True)) for index in order]
    with patch.dict(os.environ, OMP_NUM_THREADS=threads):
        together = V2.encode_batch((RECORDINGS[index] for index in order), offsets=True)
    assert list(map(arrays, together)) == alone


def test_an_empty_batch_has_no_tokens():
    assert V2.encode_batch([]) == []


def test_a_list_of_leads_holds_for_every_recording(tokenizer):
    signal = np.random.default_rng(0).normal(0, 0.2, (1000, 12))
    both = tokenizer(signal, sampling_rate=100, lead="I,V2")["input_ids"]
    assert tokenizer([signal, signal], sampling_rate=100, lead=["I", "V2"])["input_ids"] == [both, both]
    each = tokenizer([signal, signal], sampling_rate=100, lead=[["I", "V2"], ["I"]])["input_ids"]
    assert each == [both, tokenizer(signal, sampling_rate=100, lead="I")["input_ids"]]
