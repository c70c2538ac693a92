"""What the writers share: telling their own earlier files, and filling the templates, which escape every value."""

import os
import re
import zlib
from collections.abc import Callable, Iterable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from ..analysis.holter import PAUSE_SECONDS
from ..errors import EcgError
from ..outputs import check_file
from ..storage import PathLike
from . import drawings, text

_FROM_DRAWINGS = ("CHART_WIDTH", "LEFT", "SPEED", "WAVE_COLOURS", "across", "at", "beat_colour", "episode_colour")
_EDGE_BYTES = 65_536  # a mark lies this near the start of a file, or in a PDF its end
_LARGEST_ANNOTATIONS = 100_000_000  # bytes

BEAT_COLUMNS = ("sample", "time_s", "label", "score", "rr_ms", "in_af")  # the first of a table of beats
UNSEALED = "ecg-lm 00000000"  # the comment that opens our annotations, before `sealed` fills in their checksum


class Kind(NamedTuple):
    """A kind of output. It is told by the `mark` in its metadata, unless its format needs a `test` of its own."""

    what: str
    suffixes: tuple[str, ...] = ()
    test: Callable[[Path], bool] | None = None

    @property
    def mark(self) -> str:
        return f"ecg-lm wrote this {self.what}"

    def is_ours(self, path: Path) -> bool:
        if self.test:
            return self.test(path)
        with path.open("rb") as file:
            start = file.read(_EDGE_BYTES)
            file.seek(max(0, file.seek(0, os.SEEK_END) - _EDGE_BYTES))
            return self.mark.encode() in start + file.read()

    def check(self, path: PathLike, inputs: Iterable[PathLike | None] = (), overwrite: bool = False) -> None:
        """Before any work: refuse a name of the wrong format, and one where writing would lose something."""
        suffix = Path(path).suffix.lower()
        if self.suffixes and suffix not in self.suffixes:
            raise EcgError(f"{path} does not name a {self.what}. End its name in {' or '.join(self.suffixes)}.")
        if self is ANNOTATIONS and not suffix:
            raise EcgError(f"WFDB annotations need an extension. Give a name such as {path}.ecglm.")
        check_file(path, self.what, self.is_ours, inputs=filter(None, inputs), overwrite=overwrite)


def sealed(annotations: bytes) -> bytes:
    """With the checksum of what follows in the opening comment, so that marks which someone corrected are not ours."""
    before, _, marks = annotations.partition(UNSEALED.encode())
    return b"%secg-lm %08x%s" % (before, zlib.crc32(marks), marks)


def _is_sealed(path: Path) -> bool:
    data = path.read_bytes() if path.stat().st_size < _LARGEST_ANNOTATIONS else b""
    seal = re.search(rb"ecg-lm ([0-9a-f]{8})", data)
    return seal is not None and int(seal[1], 16) == zlib.crc32(data[seal.end() :])


def _is_beat_table(path: Path) -> bool:
    """Not if someone has added a column."""
    with path.open("rb") as file:
        header = file.readline(_EDGE_BYTES).rstrip()
    return header.startswith(",".join(BEAT_COLUMNS).encode()) and header.endswith((b",rhythm", b",rhythm,fault"))


REPORT = Kind("report of a recording")
MATCHES = Kind("page of matches")
COHORT = Kind("page of a cohort")
PLOT = Kind("picture of a recording", (".png", ".pdf", ".svg"))
BEATS = Kind("table of beats", test=_is_beat_table)
ANNOTATIONS = Kind("unchanged annotation file", test=_is_sealed)


def _short(value: object) -> object:
    """A hundredth of a millimetre is fine enough for any drawing."""
    return f"{value:.2f}".rstrip("0").rstrip(".") if isinstance(value, float | np.floating) else value


@cache
def _templates() -> Environment:
    templates = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        finalize=_short,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters["commas"] = "{:,}".format
    templates.globals |= {name: getattr(drawings, name) for name in _FROM_DRAWINGS}
    templates.globals |= {"text": text, "PAUSE_SECONDS": PAUSE_SECONDS}
    return templates


def render(template: str, **values: Any) -> str:
    """The text of a page or a picture."""
    filled = _templates().get_template(template).render(values)
    return filled.encode(errors="replace").decode() + "\n"  # a file's name may not be valid text
