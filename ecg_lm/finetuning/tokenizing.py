"""From items to cases. Recordings are read in batches, and each batch is tokenized on every core."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

from ..errors import EcgError, EcgWarning, Problems
from ..io.beat_times import Source
from ..io.recording import Recording
from ..io.units import unit_problem
from ..tokenization.base import EcgTokenizer
from ..tokenization.batching import in_batches
from ..tokenization.encoding import Tokens
from .cases import Case, as_read
from .checking import FileWarnings
from .items import Item
from .waves import wave_case

MakeCase = Callable[[Item, Source, Tokens], Case]


def _has_doubtful_unit(source: Source) -> bool:
    return isinstance(source, Recording) and source.unit is not None and bool(unit_problem(source))


def _encoded_together(tokenizer: EcgTokenizer, sources: Sequence[Source]) -> Sequence[Tokens | None]:
    """None for the recordings to tokenize alone, so that a warning or an error names its file.

    Those are the ones that will be warned of for their unit, and all of them if the rest warn or fail.
    """
    plain = [source for source in sources if not _has_doubtful_unit(source)]
    encoded: dict[Source, Tokens] = {}
    with warnings.catch_warnings(record=True) as caught, suppress(EcgError):
        warnings.simplefilter("always", EcgWarning)
        encoded = dict(zip(plain, tokenizer.encode_batch(plain), strict=True)) if plain else {}
    if any(issubclass(note.category, EcgWarning) for note in caught):
        encoded = {}
    return [encoded.get(source) for source in sources]


def tokenized_cases(items: Sequence[Item], tokenizer: EcgTokenizer, make: MakeCase | None) -> dict[Item, Case]:
    """Each item's case. Without `make` they are of waves, which are tokenized anew in each step of training."""
    notes, problems = FileWarnings(), Problems()
    cases = {}

    def sources() -> Iterator[tuple[Item, Source]]:
        for item in items:
            source = None
            with notes.about(item.name, problems):
                source = item.read() if make is None else as_read(item.read(), tokenizer)
            if source is not None:
                yield item, source

    for batch in in_batches(sources(), lambda pair: pair[1], "tokenizing", len(items)):
        encoded = _encoded_together(tokenizer, [source for _, source in batch]) if make else [None] * len(batch)
        for (item, source), tokens in zip(batch, encoded, strict=True):
            with notes.about(item.name, problems):
                if make is None:
                    cases[item] = wave_case(item, source, tokenizer.steps.rate)
                else:
                    cases[item] = make(item, source, tokens or tokenizer.encode_recording(source))
    problems.raise_any()
    notes.give()
    return cases
