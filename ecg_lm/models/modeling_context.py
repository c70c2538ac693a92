"""Labels for a long recording: fixed measures of its beats, summed up over reaches of time, under one hidden layer."""

import math
from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.utils.rnn import pad_sequence

from ..tokenization.vocabulary import LEADS
from ..tokenization.wave.decoding import KINDS, NOISE_COLUMN, OPENS_GROUP, OPENS_LEAD, SIZE, VECTOR_SIZE
from .configuration_context import BEAT_COLUMNS, EcgContextConfig
from .heads import Encoded, TokenClassifier
from .layers import length_mask, masked_mean
from .wave_input import WaveBackbone

PERIODS = np.geomspace(2.5, 160, 13)  # of the bands of a spectrum, in seconds: from breathing to the slowest waves
_CYCLES, _SHORTEST_SPREAD, _LONGEST_SPREAD = 0.6, 4.0, 80.0  # a band's Gaussian: its standard deviation in time
_QUIETEST = 1e-3  # the least amplitude of a band
_LEAST_VARIANCE = 1e-4
SUMMARIES = 3  # of each measure over each reach
_RATE = 2  # in Hz, at which the beats' values are sampled
_LONGEST_GROUP = 3.0  # seconds; the ids do not say how long a gap lasts
_MEDIAN_BEATS, _OUTLIER = 5, 0.2  # a log ratio to that median beyond which a beat is early, missed or extra

_BEAT, _TEMPLATE, _BEATLESS, _GAP = range(KINDS.start, KINDS.stop)
_RATIOS = [BEAT_COLUMNS["STEP"], BEAT_COLUMNS["NEAR"]]
_LEAD_COLUMNS = slice(NOISE_COLUMN, VECTOR_SIZE)
_TIMING_SIZE = 3 + len(_RATIOS)
_WAVE_SIZE = 3 + VECTOR_SIZE - NOISE_COLUMN


class Steps(NamedTuple):
    """A recording in even steps of time: `measures`, `(steps, size)`, and the step of each word, `(words,)`."""

    measures: Tensor
    step_of_word: Tensor


class MeasureKind(IntEnum):
    """What a measure is made of. Each kind tells people apart more than the one before."""

    TIMING = 0
    SIZE_SPECTRUM = 1  # of the beats' sizes, which follow breathing
    SHAPE = 2


class MeasureTable(NamedTuple):
    """Each measure's `MeasureKind`, and its period in seconds if it is a band of a spectrum, or else zero."""

    kinds: np.ndarray
    periods: np.ndarray


def measure_table(reads_waves: bool) -> MeasureTable:
    parts = [(MeasureKind.TIMING, np.zeros(_TIMING_SIZE)), (MeasureKind.TIMING, PERIODS)]
    if reads_waves:
        parts += [(MeasureKind.SHAPE, np.zeros(_WAVE_SIZE)), (MeasureKind.SIZE_SPECTRUM, PERIODS)]
    kinds = np.concatenate([np.full(len(periods), kind) for kind, periods in parts])
    return MeasureTable(kinds, np.concatenate([periods for _, periods in parts]))


def _without_outliers(values: Tensor) -> tuple[Tensor, Tensor]:
    """`(beats,)` with each outlier replaced by the median around it, and which ones those were."""
    reach = _MEDIAN_BEATS // 2
    padded = functional.pad(values[None], (reach, reach), mode="replicate")[0]
    median = padded.unfold(0, _MEDIAN_BEATS, 1).median(1).values
    outliers = (values - median).abs() > _OUTLIER
    return torch.where(outliers, median, values), outliers


def _band_amplitudes(series: Tensor) -> Tensor:
    """From `(samples,)` to the log amplitude in each band, `(samples, bands)`, by Morlet wavelets."""
    margin = round(4 * _LONGEST_SPREAD * _RATE)
    size = 2 ** math.ceil(math.log2(len(series) + 2 * margin))
    padded = functional.pad(series[None] - series.mean(), (margin, size - margin - len(series)), mode="replicate")[0]
    periods = torch.as_tensor(PERIODS).to(series)[:, None]
    spreads = (_CYCLES * periods).clamp(_SHORTEST_SPREAD, _LONGEST_SPREAD)
    frequencies = torch.fft.fftfreq(size, 1 / _RATE).to(series)

    def gaussian(offsets: Tensor) -> Tensor:
        return (-2 * (math.pi * spreads * offsets) ** 2).clamp(min=-30).exp()

    gains = gaussian(frequencies - 1 / periods) - gaussian(1 / periods) * gaussian(frequencies)
    bands = torch.fft.ifft(torch.fft.fft(padded) * gains)[:, margin : margin + len(series)]
    return (bands.abs() + _QUIETEST).log().T


def _sampled(series: Tensor, ends: Tensor, times: Tensor) -> Tensor:
    """A value of each beat, interpolated between the `ends` of their intervals."""
    after = torch.searchsorted(ends, times).clamp(max=len(ends) - 1)
    before = (after - 1).clamp(min=0)
    share = ((times - ends[before]) / (ends[after] - ends[before]).clamp(min=1e-6)).clamp(0, 1)
    return torch.lerp(series[before], series[after], share.to(series))


def measure_steps(words: Tensor, interval_scale: Sequence[float], step_seconds: float, reads_waves: bool) -> Steps:
    """Time is told by the sum of the beats' intervals. Template beats are not read.

    Args:
        words: `(words, VECTOR_SIZE)`, of one recording.
        interval_scale: The slope and the offset from the value of `RR` to the log of its seconds.
        step_seconds: The length of a step.
        reads_waves: Also measure the beats' shapes and sizes, and not only their times.
    """
    opens = words[:, OPENS_GROUP] > 0.5
    opens[0] = True
    group_of_word = opens.cumsum(0) - 1
    heads = words[opens]
    is_beat = heads[:, _BEAT] > 0.5
    log_intervals = heads[:, BEAT_COLUMNS["RR"]] * interval_scale[0] + interval_scale[1]
    others = heads[:, _BEATLESS] + _LONGEST_GROUP * heads[:, _GAP]
    seconds = torch.where(is_beat, log_intervals.exp().clamp(max=_LONGEST_GROUP), others).detach().double()
    ends = seconds.cumsum(0)
    samples_a_step = max(1, round(step_seconds * _RATE))
    step_of_group = ((ends - seconds / 2) * _RATE / samples_a_step).long()
    times = (torch.arange((int(step_of_group[-1]) + 1) * samples_a_step).to(ends) + 0.5) / _RATE
    last_timed = int((seconds > 0).nonzero()[-1]) if seconds.any() else 0
    group_at = torch.searchsorted(ends, times).clamp(max=last_timed)
    beats = is_beat.nonzero()[:, 0] if is_beat.any() else group_at[:1]

    intervals, outliers = _without_outliers(log_intervals[beats])
    series = _sampled(intervals, ends[beats], times)
    of_beats = torch.column_stack([outliers.to(heads), heads[beats][:, _RATIOS].abs()])
    beat_at = torch.searchsorted(ends[beats], times).clamp(max=len(beats) - 1)
    columns = [series[:, None], of_beats[beat_at], 1 - heads[group_at, _BEAT, None], _band_amplitudes(series)]
    if reads_waves:
        sums = torch.zeros_like(heads).index_add(0, group_of_word, words * words[:, OPENS_LEAD, None])
        leads = sums / sums[:, OPENS_LEAD, None].clamp(min=1)  # each group's mean over its leads
        sizes = _sampled(_without_outliers(leads[beats, SIZE])[0], ends[beats], times)
        of_groups = torch.column_stack([leads[:, SIZE], heads[:, _BEATLESS], heads[:, BEAT_COLUMNS["SURE"]]])
        columns += [of_groups[group_at], leads[group_at, _LEAD_COLUMNS], _band_amplitudes(sizes)]
    measures = torch.cat(columns, 1).unflatten(0, (-1, samples_a_step)).mean(1)
    return Steps(measures, step_of_group[group_of_word])


def with_context(measures: Tensor, reaches: Sequence[int]) -> Tensor:
    """From `(steps, size)` to `(steps, reaches * SUMMARIES * size)`.

    For each reach, in steps: the measures' means that far back and that far ahead, and their standard deviation.
    """
    count = len(measures)
    exact = measures.double()
    sums, squares = (functional.pad(values, (0, 0, 1, 0)).cumsum(0) for values in (exact, exact.square()))
    steps = torch.arange(count, device=measures.device)

    def mean(totals: Tensor, before: int, after: int) -> Tensor:
        first, last = (steps - before).clamp(min=0), (steps + after + 1).clamp(max=count)
        return (totals[last] - totals[first]) / (last - first)[:, None]

    columns = []
    for reach in reaches:
        variance = mean(squares, reach, reach) - mean(sums, reach, reach).square()
        summaries = (mean(sums, reach, 0), mean(sums, 0, reach), (variance + _LEAST_VARIANCE).sqrt())
        columns += [summary.to(measures) for summary in summaries]
    return torch.cat(columns, 1)


class Standardizer(nn.Module):
    """Its statistics are set once, from the training data."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self.mean = nn.Buffer(torch.zeros(size))
        self.spread = nn.Buffer(torch.ones(size))

    def forward(self, x: Tensor) -> Tensor:
        return (x - self.mean) / self.spread


class EcgContextModel(WaveBackbone):
    """A token's state describes the window whose middle it is: the summaries, and then the hidden layer's values."""

    config_class = EcgContextConfig

    def __init__(self, config: EcgContextConfig) -> None:
        super().__init__(config)
        measures = len(measure_table(config.reads_waves).kinds)
        summaries = len(config.reaches) * SUMMARIES * measures
        self.mixer = nn.Sequential()
        self.standardize = Standardizer(measures)
        self.hidden = nn.Linear(summaries, config.hidden_size)
        self.state_size = self.pooled_size = summaries + config.hidden_size
        self.post_init()

    def opens(self, input_ids: Tensor) -> Tensor:
        """Each word is a position. The ids of the leads' names follow those that open token groups."""
        return input_ids < self.config.opening_ids + len(LEADS)

    def measure(
        self, input_ids: Tensor, mask: Tensor, inputs_embeds: Tensor | None = None
    ) -> tuple[list[Tensor], Tensor]:
        """Each row's measures, `(steps, size)`, and each token's step, `(batch, tokens)`. Nothing here is learned."""
        words, counts, word_of_token = self.embed(input_ids, mask, inputs_embeds)
        settings = (self.config.interval_scale, self.config.step_seconds, self.config.reads_waves)
        rows: list[Steps] = [
            measure_steps(row[: max(1, count)].float(), *settings)
            for row, count in zip(words, counts.tolist(), strict=True)
        ]
        step_of_word = pad_sequence([row.step_of_word for row in rows], batch_first=True)
        return [row.measures for row in rows], step_of_word.gather(1, word_of_token)

    def summaries(self, measures: Tensor) -> Tensor:
        """From `(steps, size)` to what is known of the time around each step, `(steps, summaries)`."""
        return with_context(self.standardize(measures), self.config.reaches).to(self.hidden.weight.dtype)

    def states(self, summaries: Tensor) -> Tensor:
        return torch.cat([summaries, self.hidden(summaries).relu()], -1)

    def encode(self, input_ids: Tensor, mask: Tensor, inputs_embeds: Tensor | None = None) -> Encoded:
        rows, step_of_token = self.measure(input_ids, mask, inputs_embeds)
        states = self.states(pad_sequence([self.summaries(row) for row in rows], batch_first=True))
        real = length_mask(step_of_token.new_tensor([len(row) for row in rows]), states.shape[1])
        return Encoded(states, masked_mean(states, real), step_of_token)


class EcgContextForTokenClassification(TokenClassifier):
    config_class = EcgContextConfig
    backbone_class = EcgContextModel
