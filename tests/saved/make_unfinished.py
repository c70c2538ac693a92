"""Saves jobs that were interrupted: `python -m tests.saved.make_unfinished FOLDER`.

It runs on release 0.3. `test_unfinished.py` finishes them.
"""

import os
import sys
import tempfile
from contextlib import chdir, contextmanager, suppress
from pathlib import Path
from unittest import mock

from ecg_lm.cli import main
from ecg_lm.storage import write_json
from tests.saved import test_unfinished as unfinished


@contextmanager
def interrupted_after(suffix, count):
    """Ctrl-C, once so many files of that kind have been written."""
    replace, written = os.replace, []

    def counted(source, target):
        replace(source, target)
        written.extend([target] * str(target).endswith(suffix))
        if len(written) == count:
            raise KeyboardInterrupt

    with mock.patch("os.replace", counted), suppress(KeyboardInterrupt):
        yield


def make(folder):
    folder.mkdir()
    with interrupted_after(".safetensors", 5):
        unfinished.train_with_muon(folder / "muon")
    write_json(folder / "expected.json", {"muon": unfinished.train_with_muon(None)[0]})
    with tempfile.TemporaryDirectory() as temporary, chdir(temporary):
        unfinished.write_recordings()
        with interrupted_after(".parquet", 2):
            main([*unfinished.EMBED, "--output", str(folder / "table" / "vectors.csv")])
        with interrupted_after(".parquet", 2):
            main([*unfinished.TOKENIZE, "--output", str(folder / "shards")])


if __name__ == "__main__":
    make(Path(sys.argv[1]).absolute())
