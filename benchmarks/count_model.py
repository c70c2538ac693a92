"""A count model of wave tokens that knows how beats repeat: the baseline for the causal models."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ecg_lm.tokenization.vocabulary import CLS_ID
from ecg_lm.training.batches import Examples

_DISCOUNT = 0.75
_LAST_BEATS = 8
_STAGES = (1, 2, 4, 8, 16, 64)  # the mixture's weights change once a field has been seen this often
_EM_ROUNDS = 40

Context = tuple[int, ...]


class _Step(NamedTuple):
    """A token, the two before it, and the tokens of its series in the last beats, the latest first."""

    token: int
    previous: int
    second_previous: int
    echoes: list[int]
    series: Context

    @property
    def echo(self) -> int:
        return self.echoes[0] if self.echoes else CLS_ID


class _KneserNey:
    """Interpolated Kneser-Ney over a context of two tokens, of which the first is dropped first."""

    def __init__(self, grams: Iterable[Context]) -> None:
        triples = Counter(grams)
        self.counts = [triples, Counter(gram[1:] for gram in triples)]
        self.totals: list[Counter[Context]] = [Counter(), Counter()]
        self.kinds: list[Counter[Context]] = [Counter(), Counter()]
        for order, counts in enumerate(self.counts):
            for gram, count in counts.items():
                self.totals[order][gram[:-1]] += count
                self.kinds[order][gram[:-1]] += 1

    def probability(self, gram: Context, uniform: float) -> float:
        value = uniform
        for order in (1, 0):
            context = gram[order:-1]
            if total := self.totals[order][context]:
                kept = max(self.counts[order][gram[order:]] - _DISCOUNT, 0)
                value = (kept + _DISCOUNT * self.kinds[order][context] * value) / total
        return value


class _OwnCounts:
    """What has followed each context in this recording so far, smoothed toward a prior (Witten-Bell)."""

    def __init__(self) -> None:
        self.seen: dict[Any, Counter[int]] = defaultdict(Counter)

    def score_and_add(self, context: Any, token: int, prior: float) -> float:
        counts = self.seen[context]
        value = (counts[token] + len(counts) * prior) / (counts.total() + len(counts)) if counts else prior
        counts[token] += 1
        return value


class CountModel:
    """Mixes counts from the training windows with the recording's own. It is told which field comes next."""

    def __init__(self, tokenizer: Any, training: Examples) -> None:
        spans = list(tokenizer.field_ids.values())
        self.field_of = np.full(len(tokenizer), len(spans))  # the last stands for the reserved tokens
        self.uniform = np.full(len(tokenizer), 1 / len(tokenizer))
        for field, span in enumerate(spans):
            self.field_of[span], self.uniform[span] = field, 1 / len(span)
        self.leads = tokenizer.field_ids.get("LEAD_", range(0))
        steps = [step for window in training for step in self._steps(window, defaultdict(list))]
        self.trigram = _KneserNey((s.second_previous, s.previous, s.token) for s in steps)
        self.beside_echo = _KneserNey((s.previous, s.echo, s.token) for s in steps)
        pairs = np.tile(self.uniform, (len(tokenizer), 1))
        np.add.at(pairs, ([s.echo for s in steps], [s.token for s in steps]), 1)
        same_field = self.field_of[:, None] == self.field_of
        self.after_echo = pairs / (pairs @ same_field)
        self.weights: dict[int, np.ndarray] = {}

    def _steps(self, window: dict[str, Any], history: dict[Context, list[int]]) -> Iterator[_Step]:
        """Every token between `[CLS]` and `[SEP]`. `history` holds each series' tokens so far, and is added to.

        A series is a field; in `wave-v2`, a field of one lead in one kind of token group.
        """
        previous = second_previous = kind = lead = CLS_ID
        for token in window["input_ids"][1:-1].tolist():
            if token < self.leads.start:  # it opens a token group
                kind, lead = self.field_of[token], CLS_ID
            series = (kind, lead, self.field_of[token])
            earlier = history[series]
            yield _Step(token, previous, second_previous, earlier[: -_LAST_BEATS - 1 : -1], series)
            lead = token if token in self.leads else lead
            earlier.append(token)
            previous, second_previous = token, previous

    def _opinions(self, recording: Examples) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each window in turn, the parts' probabilities `(tokens, parts)` and the key of each token's weights."""
        history: dict[Context, list[int]] = defaultdict(list)
        own = _OwnCounts()
        for window in recording:
            rows, seen = [], []
            for step in self._steps(window, history):
                token, series = step.token, step.series
                trigram = self.trigram.probability((step.second_previous, step.previous, token), self.uniform[token])
                beside = self.beside_echo.probability((step.previous, step.echo, token), self.uniform[token])
                echoed = [self.after_echo[echo, token] for echo in step.echoes] or [trigram]
                lately = sum(echoed) / len(echoed)
                repeats = step.echoes.count(token) / len(step.echoes) if step.echoes else trigram
                alone = own.score_and_add(("field", series), token, lately)
                after_previous = own.score_and_add(("previous", series, step.previous), token, alone)
                after_echo = own.score_and_add(("echo", series, step.echo), token, alone)
                rows.append([trigram, beside, lately, repeats, alone, after_previous, after_echo])
                seen.append(len(history[series]))
            fields = self.field_of[window["input_ids"][1:-1]]
            yield np.array(rows), fields * (len(_STAGES) + 1) + np.searchsorted(_STAGES, seen, side="right")

    def fit_weights(self, recordings: Sequence[Examples]) -> None:
        """By expectation-maximisation, on recordings that were not counted. Each is its windows in order."""
        parts, keys = map(np.concatenate, zip(*(pair for r in recordings for pair in self._opinions(r)), strict=True))
        for key in np.unique(keys):
            mine = parts[keys == key]
            weights = np.full(parts.shape[1], 1 / parts.shape[1])
            for _ in range(_EM_ROUNDS):
                weights = (mine * weights / (mine @ weights)[:, None]).mean(axis=0)
            self.weights[key] = weights

    def losses(self, recording: Examples) -> list[tuple[float, float]]:
        """For each window, the summed negative log probability: by the trigram alone, and by the mixture."""
        found = []
        for parts, keys in self._opinions(recording):
            even = np.full(parts.shape[1], 1 / parts.shape[1])
            mixed = (parts * np.stack([self.weights.get(key, even) for key in keys])).sum(axis=1)
            found.append((-np.log(parts[:, 0]).sum(), -np.log(mixed).sum()))
        return found
