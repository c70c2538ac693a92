"""Whether today's code gives the ids of release 0.2, on all of PTB-XL and MIT-BIH. It takes about ten minutes.

Run as a script, it prints a digest of each listed file's tokens, with whichever `ecg_lm` is on the path.
"""

from __future__ import annotations

import hashlib
import io
import os
import subprocess
import sys
import tarfile
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

import ecg_lm

if TYPE_CHECKING:
    from ecg_lm.tokenization.encoding import Tokens

    from .tables import Table

RELEASE = "c718c54"
ROOT = Path(__file__).parent.parent
# For each database: its title, its headers, and the vocabularies that are compared on it.
DATABASES = {
    "ptbxl": ("PTB-XL", "records100/*/*.hea", ("wave-v2",)),
    "mitdb": ("MIT-BIH", "*.hea", ("wave-v2", "wave-default")),
}


def _digest(tokens: Tokens) -> str:
    parts = (tokens.ids, tokens.beat_index, tokens.peaks, tokens.unreadable, tokens.moment_spans)
    data = b"|".join(np.asarray(part, "<i8").tobytes() for part in parts if part is not None)
    return f"{len(tokens.ids)}:{hashlib.sha256(data).hexdigest()[:16]}"


def digests(vocabulary: str, files: Sequence[Path]) -> list[str]:
    """Today's code takes the files as one batch, and the release one by one."""
    tokenizer = ecg_lm.EcgWaveTokenizer.from_pretrained(ecg_lm.pretrained(vocabulary))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ecg_lm.EcgWarning)
        batched = hasattr(type(tokenizer), "encode_batch")
        return list(map(_digest, tokenizer.encode_batch(files) if batched else map(tokenizer.encode_recording, files)))


def released_digests(vocabulary: str, files: Sequence[Path]) -> list[str]:
    """From the release's own code, which git unpacks. They are kept in `runs/`, since they depend on the CPU."""
    listing = "\n".join(map(str, files))
    saved = ROOT / "runs" / "same-ids" / f"{vocabulary}-{hashlib.sha256(listing.encode()).hexdigest()[:16]}.txt"
    if not saved.exists():
        command = ["git", "archive", RELEASE, "ecg_lm", "tokenizers"]
        archive = subprocess.run(command, cwd=ROOT, check=True, capture_output=True).stdout
        with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
            tar.extractall(folder, filter="data")
            printed = subprocess.check_output(
                [sys.executable, "-P", __file__, vocabulary],
                input=listing.encode(),
                env=os.environ | {"PYTHONPATH": folder},
            )
        saved.parent.mkdir(parents=True, exist_ok=True)
        saved.write_bytes(printed)
    return saved.read_text(encoding="utf-8").split()


def headers(database: str) -> list[Path]:
    return sorted(Path(os.environ["ECG_LM_DATA"], database).absolute().glob(DATABASES[database][1]))


def same_ids() -> Iterator[Table]:
    from .tables import Table

    rows = []
    for database, (title, _, vocabularies) in DATABASES.items():
        files = headers(database)
        for vocabulary in vocabularies:
            pairs = zip(files, released_digests(vocabulary, files), now := digests(vocabulary, files), strict=True)
            differing = [file.name for file, then, today in pairs if then != today]
            if differing:
                print(f"{vocabulary} differs on {', '.join(differing[:20])}", file=sys.stderr)
            tokens = sum(int(digest.partition(":")[0]) for digest in now)
            row = {"Data": title, "Vocabulary": f"`{vocabulary}`", "Records": len(files), "Tokens": tokens}
            rows.append(row | {"Records that differ": len(differing)})
    method = (
        "Ids, peaks, unreadable stretches and the groups' times, from a batch, against release 0.2 on the same CPU."
    )
    yield Table("same-ids", method, rows)


if __name__ == "__main__":
    print(*digests(sys.argv[1], [Path(line) for line in sys.stdin.buffer.read().decode().splitlines()]), sep="\n")
