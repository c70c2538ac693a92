"""The `ecg-window-classification` pipeline, and its picture of a long recording's labels."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import softmax
from transformers import PreTrainedModel

from ..errors import EcgError, EcgWarning
from ..models.configuration_context import EcgContextConfig
from ..models.losses import SINGLE_LABEL
from ..outputs import check_file
from ..storage import PathLike, atomic_file
from ..tokenization.base import EcgTokenizer
from ..tokenization.encoding import Tokens
from .base import Case, EcgPipeline, token_logits
from .classification import decide, saved_thresholds
from .inputs import length_of, warn_if_implausible

_BEAT_REACH_SECONDS = 1.0  # a beat covers the time this near to it
_LEAST_COVERED = 0.5  # the share of a window that beats must cover
_SMOOTHED_BEATS, _LONGEST_INTERVAL = 5, 3.0  # a longer one, in seconds, is drawn as a gap
_LONG_SECONDS = 2 * 3600  # a longer recording's time is in hours
_FIGURE_MARK, _MARKED_FORMATS = "ecg-lm window labels", ("png", "svg", "pdf")  # in the metadata of those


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


def _write_night_figure(
    path: PathLike, windows: Sequence[Mapping[str, Any]], labels: Sequence[str], peaks: np.ndarray, sampling_rate: float
) -> None:
    """A band for each label, as in a hypnogram. A window with too few beats is grey."""
    from matplotlib.figure import Figure

    unit, seconds = ("hours", 3600) if windows[-1]["end"] > _LONG_SECONDS * sampling_rate else ("minutes", 60)
    scale = 1 / (sampling_rate * seconds)
    figure = Figure((12, 3.5 + 0.25 * len(labels)), layout="constrained")
    bands, rate = figure.subplots(2, sharex=True, height_ratios=(0.5 + 0.25 * len(labels), 3))

    def spans(label: str | None) -> list[tuple[float, float]]:
        return [(w["start"] * scale, (w["end"] - w["start"]) * scale) for w in windows if w["label"] == label]

    for row, label in enumerate(labels):
        bands.broken_barh(spans(label), (row - 0.4, 0.8), color=f"C{row}", linewidth=0)
    bands.broken_barh(spans(None), (-0.5, len(labels)), color="0.85", linewidth=0)
    labelled = max(1, len(windows) - len(spans(None)))
    names = [f"{label}, {len(spans(label)) / labelled:.0%}" for label in labels]
    bands.set_yticks(range(len(labels)), names, parse_math=False)
    intervals = np.diff(peaks) / sampling_rate
    bpm = np.where(
        intervals > _LONGEST_INTERVAL, np.nan, 60 / median_filter(intervals, _SMOOTHED_BEATS, mode="nearest")
    )
    rate.plot(peaks[1:] * scale, bpm, color="0.2", linewidth=0.4)
    rate.set(xlabel=unit, ylabel="beats a minute", xlim=(0, windows[-1]["end"] * scale))
    kind = Path(path).suffix[1:].lower() or "png"
    metadata = {"Creator": _FIGURE_MARK} if kind in _MARKED_FORMATS else None
    with atomic_file(path) as temporary:
        figure.savefig(temporary, dpi=120, format=kind, metadata=metadata)


def is_night_figure(path: Path) -> bool:
    """Whether a file is a picture that `plot=` wrote."""
    return path.suffix[1:].lower() in _MARKED_FORMATS and _FIGURE_MARK.encode() in path.read_bytes()


class EcgWindowClassificationPipeline(EcgPipeline):
    """Labels each window of a long recording: `[{"start", "end", "label", "score", "scores": {label: p}}, ...]`.

    Positions are samples. A window with too few beats has None for its `label` and `score`, and no `scores`.
    `plot="night.png"` also draws the labels over the heart rate. It replaces no other file without `overwrite=True`.
    """

    output_options = ("plot", "overwrite")

    def __init__(self, model: PreTrainedModel, tokenizer: EcgTokenizer | None = None, **kwargs: Any) -> None:
        if not isinstance(model.config, EcgContextConfig):
            raise EcgError("This model does not label windows. Fine-tune one with --task windows.")
        super().__init__(model, tokenizer, **kwargs)

    def __call__(self, inputs: Any, *args: Any, **options: Any) -> Any:
        chosen = self._postprocess_params | options
        if chosen.get("plot") is not None:
            read = [inputs] if isinstance(inputs, str | Path) else []
            overwrite = chosen.get("overwrite", False)
            check_file(chosen["plot"], "picture of windows", is_night_figure, inputs=read, overwrite=overwrite)
        return super().__call__(inputs, *args, **options)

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
        (logits,) = token_logits(self.model, [tokens], [middle_tokens(tokens, grid[readable])])
        probabilities = softmax(logits, axis=1)
        answers = decide(probabilities, saved_thresholds(config), SINGLE_LABEL).argmax(axis=1)
        for index, answer, scores in zip(readable, answers, probabilities.tolist(), strict=True):
            by_label = dict(zip(self.labels, scores, strict=True))
            rows[index] |= {"label": self.labels[answer], "score": scores[answer], "scores": by_label}
        return rows

    def run_batch(self, batch: Sequence[Case]) -> list[Case]:
        """Only the tokens, since one night's windows fill a batch of the model's."""
        return [case | {"tokens": tokens} for case, tokens in zip(batch, self.encode_each(batch), strict=True)]

    def postprocess(self, model_outputs: Case, plot: PathLike | None = None, **unused: Any) -> list[dict[str, Any]]:
        tokens, source = model_outputs["tokens"], model_outputs["recording"]
        warn_if_implausible(tokens, source, model_outputs["max_bpm"])
        windows = self._windows(tokens, length_of(source), source.sampling_rate)
        if plot is not None:
            _write_night_figure(plot, windows, self.labels, tokens.peaks, source.sampling_rate)
        return windows
