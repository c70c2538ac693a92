"""The `ecg-window-classification` pipeline."""

import warnings
from typing import Any

import numpy as np
from transformers import PreTrainedModel

from ..errors import EcgError, EcgWarning
from ..io.beat_times import BeatTimes
from ..models.configuration_context import EcgContextConfig
from ..models.losses import SINGLE_LABEL
from ..storage import PathLike, atomic_file
from ..tokenization.base import EcgTokenizer
from ..tokenization.encoding import Tokens
from .base import EcgPipeline, length_of, warn_if_implausible
from .thresholds import decide, saved_thresholds
from .token_scores import token_logits

_BEAT_REACH_SECONDS = 1.0  # a beat covers the time this near to it
_LEAST_COVERED = 0.5  # the share of a window that beats must cover


def window_grid(length: int, size: float, first: float = 0.0) -> np.ndarray:
    """`(windows, 2)`: the starts and ends of windows of `size` samples. The last may reach beyond the `length`.

    >>> window_grid(250, 100).tolist()
    [[0, 100], [100, 200], [200, 300]]
    """
    edges = np.rint(first + size * np.arange(np.ceil((length - first) / size) + 1)).astype(np.int64)
    return np.stack([edges[:-1], edges[1:]], axis=1)


def has_enough_beats(peaks: np.ndarray, windows: np.ndarray, sampling_rate: float) -> np.ndarray:
    """`(windows,)`, True where half of a window or more lies within a second of a beat."""
    if len(peaks) < 2:
        return np.zeros(len(windows), bool)
    reach = _BEAT_REACH_SECONDS * sampling_rate
    halves = np.minimum(np.diff(peaks, prepend=-np.inf, append=np.inf) / 2, reach)
    before, after = halves[:-1], halves[1:]
    covered = np.cumsum(before + after)
    edges = np.stack([peaks - before, peaks + after], axis=1).ravel()
    so_far = np.interp(windows, edges, np.stack([covered - before - after, covered], axis=1).ravel())
    return np.diff(so_far)[:, 0] >= _LEAST_COVERED * np.diff(windows)[:, 0]


def middle_tokens(tokens: Tokens, windows: np.ndarray) -> np.ndarray:
    """`(windows,)`: the first token of the beat nearest to each one's middle."""
    halfway = (tokens.peaks[1:] + tokens.peaks[:-1]) / 2
    return tokens.beat_starts()[np.searchsorted(halfway, windows.mean(axis=1))]


class EcgWindowClassificationPipeline(EcgPipeline):
    """Labels each window of a long recording: `[{"start", "end", "label", "score", "scores": {label: p}}, ...]`.

    Positions are samples. A window with too few beats has None for its `label` and `score`, and no `scores`.
    `plot="night.png"` also draws the labels over the heart rate.
    """

    output_options = ("plot",)

    def __init__(self, model: PreTrainedModel, tokenizer: EcgTokenizer | None = None, **kwargs: Any) -> None:
        if not isinstance(model.config, EcgContextConfig):
            raise EcgError("This model does not label windows. Fine-tune one with --task windows.")
        super().__init__(model, tokenizer, **kwargs)

    def _windows(self, tokens: Tokens, length: int, rate: float) -> list[dict[str, Any]]:
        config = self.model.config
        grid = window_grid(length, config.window_seconds * rate)
        rows: list[dict[str, Any]] = [
            {"start": start, "end": min(end, length), "label": None, "score": None, "scores": {}}
            for start, end in grid.tolist()
        ]
        if not len(readable := np.flatnonzero(has_enough_beats(tokens.peaks, grid, rate))):
            message = f"No window of {config.window_seconds:g} s has enough beats, so none has a label."
            warnings.warn(message, EcgWarning, stacklevel=2)
            return rows
        probabilities = token_logits(self.model, tokens, middle_tokens(tokens, grid[readable])).softmax(-1).numpy()
        answers = decide(probabilities, saved_thresholds(config), SINGLE_LABEL).argmax(axis=1)
        for index, answer, scores in zip(readable, answers, probabilities.tolist(), strict=True):
            by_label = dict(zip(self.labels, scores, strict=True))
            rows[index] |= {"label": self.labels[answer], "score": scores[answer], "scores": by_label}
        return rows

    def _forward(self, input_tensors: dict[str, Any], **unused: Any) -> dict[str, Any]:
        source = input_tensors["recording"]
        if self.model.config.reads_waves and isinstance(source, BeatTimes):
            raise EcgError("This model learned from signals, but only beat times were given. Give the ECG itself.")
        tokens, rate = self.encode(input_tensors), source.sampling_rate
        warn_if_implausible(tokens, source, input_tensors["max_bpm"])
        return {"windows": self._windows(tokens, length_of(source), rate), "peaks": tokens.peaks, "rate": rate}

    def postprocess(self, model_outputs: dict[str, Any], plot: PathLike | None = None) -> list[dict[str, Any]]:
        if plot is not None:
            from .night_figure import night_figure

            figure = night_figure(model_outputs["windows"], self.labels, model_outputs["peaks"], model_outputs["rate"])
            with atomic_file(plot) as temporary:
                figure.savefig(temporary, dpi=120, format=temporary.suffix[1:] or "png")
        return model_outputs["windows"]
