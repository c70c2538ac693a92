"""WFDB annotation files in the MIT format. They hold 16-bit words: a code of 6 bits above a time step of 10."""

import re
from enum import IntEnum
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...errors import EcgError
from ..channels import check_parsed_whole, decode_field

_SYMBOLS = ' NLRaVFJASEj/Q~ | sT*D"=pB^t+u?![]en@xf()r'  # by code; a space is a code without a meaning
_STEP_BITS = 10
_RESOLUTION = re.compile(r"## time resolution: *(\d+\.?\d*(?:e[-+]?\d+)?)")
_DEFINITION = re.compile(r"(\d\d?) (\S+)")


class _Code(IntEnum):
    """From `SKIP` on, a word is no annotation of its own."""

    NOTHING = 0
    NOTE = 22
    SKIP = 59
    AUX = 63


class AnnotationFile(NamedTuple):
    """`ticks` count `resolution` a second if the file states it, and otherwise the record's frames."""

    ticks: np.ndarray
    symbols: np.ndarray
    notes: list[str]
    resolution: float | None


def _payloads(data: bytes, words: np.ndarray) -> tuple[np.ndarray, dict[int, int], dict[int, str]]:
    """Which words are codes and not payload, and the long time steps and the texts by the word that opens each."""
    is_code = np.ones(len(words), bool)
    skips: dict[int, int] = {}
    texts: dict[int, str] = {}
    special = np.flatnonzero(np.isin(words >> _STEP_BITS, (_Code.SKIP, _Code.AUX)) | (words == 0))
    resume = 0
    for at, word in zip(special.tolist(), words[special].tolist(), strict=True):
        if at < resume:
            continue
        if word == 0:
            if words[at:].any():
                raise EcgError("It is damaged, or is no WFDB annotation file: data follows its end. Copy it again.")
            is_code[at:] = False
            return is_code, skips, texts
        is_skip = word >> _STEP_BITS == _Code.SKIP
        size = 4 if is_skip else word & 0xFF
        payload = data[2 * at + 2 : 2 * at + 2 + size]
        if is_skip:
            skips[at] = int.from_bytes(payload[2:] + payload[:2], "little", signed=True)  # the high word comes first
        else:
            texts[at] = decode_field(payload.partition(b"\0")[0])
        resume = at + 1 + (size + 1) // 2
        is_code[at + 1 : resume] = False
    raise EcgError("It is truncated, or is no WFDB annotation file: its end mark is missing. Copy it again.")


def parse_annotations(path: Path) -> AnnotationFile:
    """Every annotation but the opening notes, which give the time resolution and define further symbols."""
    check_parsed_whole(path)
    data = path.read_bytes()
    words = np.frombuffer(data, "<u2", len(data) // 2)
    is_code, skips, texts = _payloads(data, words)
    is_timed = is_code & (words >> _STEP_BITS < _Code.SKIP)
    steps = np.where(is_timed, words & ((1 << _STEP_BITS) - 1), 0).astype(np.int64)
    steps[list(skips)] = list(skips.values())
    places = np.flatnonzero(is_timed)
    ticks = np.cumsum(steps)[places]
    codes = words[places] >> _STEP_BITS
    notes = np.full(len(places), "", object)
    for owner, text in zip(np.searchsorted(places, list(texts)) - 1, texts.values(), strict=True):
        if owner >= 0:
            notes[owner] = text

    opening = (codes == _Code.NOTE) & (ticks == 0)
    symbols = list(_SYMBOLS.ljust(_Code.SKIP))
    resolution = None
    for note in notes[opening]:
        if stated := _RESOLUTION.match(note):
            resolution = float(stated[1]) or None
        elif (defined := _DEFINITION.match(note)) and int(defined[1]) < _Code.SKIP:
            symbols[int(defined[1])] = defined[2]
    kept = ~opening & (codes != _Code.NOTHING)
    return AnnotationFile(ticks[kept], np.array(symbols)[codes[kept]], notes[kept].tolist(), resolution)
