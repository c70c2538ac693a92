"""From items to cases. Recordings are read in batches, and each batch is tokenized on every core."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

from ..errors import EcgError, EcgWarning, Problems
from ..io.beat_times import Source
from ..tokenization.base import EcgTokenizer
from ..tokenization.batching import in_batches
from ..tokenization.encoding import Tokens
from .cases import Case, as_read
from .checking import FileWarnings
from .items import Item
from .waves import wave_case

MakeCase = Callable[[Item, Source, Tokens], Case]


def _encoded_together(tokenizer: EcgTokenizer, sources: Sequence[Source]) -> Sequence[Tokens | None]:
    """All None if any recording fails or warns, since only tokenizing each alone shows which one it was."""
    with warnings.catch_warnings(record=True) as caught, suppress(EcgError):
        warnings.simplefilter("always", EcgWarning)
        batch = tokenizer.encode_batch(sources)
        if not caught:
            return batch
    return [None] * len(sources)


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
