"""Byte-pair merges over wave tokens, so that a common beat becomes one word."""

from collections.abc import Iterable, Iterator
from json import loads
from typing import Any

import numpy as np
from tokenizers import AddedToken, Regex, Tokenizer, decoders, models, pre_tokenizers, trainers

from ..errors import EcgError
from .batching import each_recording
from .vocabulary import RESERVED, SPECIAL_TOKENS
from .wave import EcgWaveTokenizer

_LETTERS = 0xF0000  # a private-use plane, in which each wave token is one character while merges are learned
_SPACE = "▁"


def _beats(tokenizer: EcgWaveTokenizer, recordings: Iterable[Any], sampling_rate: float | None) -> Iterator[str]:
    for recording in each_recording(recordings, "tokenizing"):
        tokens = tokenizer.encode_recording(recording, sampling_rate)
        letters = np.where(tokens.ids >= len(RESERVED), tokens.ids + _LETTERS, ord(" "))
        yield np.insert(letters, tokens.cuts(), ord(" ")).astype("<u4").tobytes().decode("utf-32-le")


def train_bpe(
    tokenizer: EcgWaveTokenizer, recordings: Iterable[Any], sampling_rate: float | None = None, *, merges: int = 8000
) -> Tokenizer:
    """A plain `tokenizers.Tokenizer` for the text that `tokenizer.decode` gives. No word spans two beats.

    Its `save` writes a `tokenizer.json` that loads without this package. BPE starts from characters, so the first
    merges spell out each wave token from its leading space, and the learned ones come after them.
    """
    if merges < 1:
        raise EcgError(f"merges is {merges}. Give a number above zero.")
    names = {chr(_LETTERS + i): _SPACE + name for name, i in tokenizer.get_vocab().items() if i >= len(RESERVED)}
    learner = Tokenizer(models.BPE())
    learner.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    options: dict[str, Any] = {"initial_alphabet": sorted(names), "min_frequency": 2, "show_progress": False}
    trainer = trainers.BpeTrainer(vocab_size=len(names) + merges, **options)
    learner.train_from_iterator(list(_beats(tokenizer, recordings, sampling_rate)), trainer)

    spelled = sorted({(name[:i], name[i]) for name in names.values() for i in range(1, len(name))})
    learned: list[Any] = [
        tuple("".join(map(names.__getitem__, word)) for word in pair)
        for pair in loads(learner.to_str())["model"]["merges"]
    ]
    words = dict.fromkeys([*RESERVED, *sorted(set("".join(names.values()))), *map("".join, spelled + learned)])
    bpe = Tokenizer(
        models.BPE({word: i for i, word in enumerate(words)}, spelled + learned, unk_token=SPECIAL_TOKENS["unk_token"])
    )
    openers = "|".join(name for name, ids in tokenizer.field_ids.items() if ids.start < tokenizer.scheme.opening_ids)
    opening = pre_tokenizers.Split(Regex(f"{_SPACE}(?:{openers})(?=[0-9?])"), "merged_with_next")
    bpe.pre_tokenizer = pre_tokenizers.Sequence([pre_tokenizers.Metaspace(split=False), opening])
    bpe.decoder = decoders.Sequence(
        [decoders.Replace("[", f"{_SPACE}["), decoders.Replace(_SPACE, " "), decoders.Fuse(), decoders.Strip(" ", 1)]
    )
    bpe.add_special_tokens(
        [AddedToken(token, lstrip=True, rstrip=True, special=True) for token in SPECIAL_TOKENS.values()]
    )
    bpe.add_tokens([AddedToken(RESERVED[-1], lstrip=True, rstrip=True, normalized=False)])
    return bpe
