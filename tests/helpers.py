"""Made-up recordings with known beats, and other things that several test files use."""

import os
import re
import subprocess
import sys
import threading
from contextlib import contextmanager
from http.server import ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pytest
import wfdb

from ecg_lm.models.loading import load_tokenizer
from ecg_lm.training.metrics import event_counts

ROOT = Path(__file__).parent.parent
HAS_GENSIM = sys.version_info < (3, 14)
needs_gensim = pytest.mark.skipif(not HAS_GENSIM, reason="gensim does not build on this Python")


def synthetic(seconds=30.0, bpm=70, rate=250.0, t_height=0.25, irregular=False, first=0.4, seed=0):
    """An ECG of Gaussian waves, and its R peaks. An irregular one has no P waves."""
    rng, rr = np.random.default_rng(seed), 60 / bpm
    steps = rr * (rng.uniform(0.6, 1.4, 4000) if irregular else rng.normal(1, 0.015, 4000))
    beats = first + np.append(0, np.cumsum(steps))
    beats, t, pace = beats[beats < seconds - 0.1], np.arange(int(seconds * rate)) / rate, min(1.1, rr**0.5)
    waves = [
        (-0.17 * pace, 0.022, 0 if irregular else 0.13),
        (-0.025, 0.008, -0.1),
        (0, 0.011, 1),
        (0.028, 0.009, -0.22),
    ]
    x = rng.normal(0, 0.008, len(t))
    for beat in beats:
        near = slice(*np.searchsorted(t, [beat - 0.4, beat + 0.7]))
        for offset, width, height in [*waves, (0.29 * pace, 0.05 * pace, t_height)]:
            x[near] += height * np.exp(-0.5 * ((t[near] - beat - offset) / width) ** 2)
    return x, np.rint(beats * rate).astype(int)


def twelve_leads(seconds=10.0, rate=100.0, seed=0):
    """Its limb leads obey Einthoven's and Goldberger's sums."""
    a, b = (synthetic(seconds, rate=rate, t_height=height, seed=seed)[0] for height in (0.2, 0.45))
    i, ii = 0.7 * a, b
    limbs = [i, ii, ii - i, -(i + ii) / 2, i - ii / 2, ii - i / 2]
    return np.stack([*limbs, *(gain * a + 0.2 * b for gain in (-0.9, -0.6, 0.4, 1.2, 1.1, 0.8))], axis=1)


def errors(reference, found, rate):
    """False alarms plus misses."""
    return int(event_counts(np.asarray(reference), np.asarray(found), 0.15 * rate)[1:].sum())


def well_formed(ids):
    """Whether ids are whole token groups, by the vocabulary's own list of words."""
    table = load_tokenizer("wave-v2").field_table
    fields = [next((f for f, span in table.field_ids.items() if i in span), None) for i in ids if i > 5]
    kinds = {table.words[kind][0]: kind for kind in ("beat", "usual", "beatless")}
    kind = None
    while fields:
        kind = kinds.get(fields[0], kind)
        word = table.words.get(kind if fields[0] in kinds else f"{kind}_lead")
        if word is None or fields[: len(word)] != word:
            return False
        fields = fields[len(word) :]
    return True


def write_wfdb(path, signal, rate, leads=("II",), fmt="16", **options):
    signal = np.reshape(signal, (len(signal), -1))
    path.parent.mkdir(parents=True, exist_ok=True)
    count = len(leads)
    options = {"units": ["mV"] * count, "adc_gain": [200.0] * count, "baseline": [0] * count} | options
    wfdb.wrsamp(
        path.name, rate, sig_name=list(leads), p_signal=signal, fmt=[fmt] * count, write_dir=str(path.parent), **options
    )
    return path.with_suffix(".hea")


def doc_examples(page):
    """Each code block's note, language and text."""
    return re.findall(r"^(?:<!-- (.*) -->\n)?```(\w+)\n((?s:.*?))^```", page.read_text(encoding="utf-8"), re.M)


def python(*arguments, cwd=ROOT, executable=sys.executable, **environment):
    """Run Python in a new process, and return what it printed."""
    command = [executable, *map(str, arguments)]
    options = {"capture_output": True, "text": True, "cwd": cwd, "env": os.environ | environment}
    done = subprocess.run(command, **options, timeout=600, check=False)  # a deadlock must fail, not hang
    assert done.returncode == 0, done.stderr[-4000:]
    return done.stdout


@contextmanager
def serving(handler):
    """A server on loopback, with its `url`."""
    server = ThreadingHTTPServer(("127.0.0.1", 0), handler)
    server.url = f"http://127.0.0.1:{server.server_port}"
    threading.Thread(target=server.serve_forever, daemon=True).start()
    try:
        yield server
    finally:
        server.shutdown()
        server.server_close()
