"""From one lead to ids, the same few tokens for every beat, and back to a waveform."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import transformers

from ...errors import EcgError
from ...io.recording import Recording
from ...signal.conditioning import WORKING_RATE, to_samples
from ...signal.peaks import slowed_rate
from ...signal.rhythm import running_quantile
from ...signal.segments import SEGMENTS, WAVES
from ..encoding import Request, Tokens
from ..quantizing import Scale, nearest
from ..timestep import EcgTimestepTokenizer
from ..vocabulary import NOISE_ID, RESERVED, Vocabulary
from .measuring import TIMING_FIELDS, Beats, Delineator, beats_from_times, find_beats, window_seconds

_UNKNOWN_RR = 0.8  # seconds
_FADE_SECONDS = {"P": 0.02, "QRS": 0.004, "T": 0.06}
_TAIL = 0.7  # seconds after the last beat
_LEAD_IN = 0.4  # seconds before the first beat
_SHAPE_COMPONENTS = 8


def embedded_segmenter(vocabulary: Vocabulary) -> Delineator | None:
    """What finds a lead's waves, if the vocabulary holds a segmenter. Its model is found through the Auto classes."""
    saved = vocabulary.settings.get("segmenter")
    if saved is None:
        return None
    tokenizer = EcgTimestepTokenizer(vocabulary=Vocabulary(saved["tokenizer"], vocabulary.under("segmenter_tokenizer")))
    config = transformers.AutoConfig.for_model(**saved["config"], num_labels=len(SEGMENTS))
    model_class = transformers.MODEL_FOR_TOKEN_CLASSIFICATION_MAPPING[type(config)]
    return partial(model_class.from_arrays(config, vocabulary.under("segmenter")).delineate, tokenizer)


def rebuild_waveform(
    codes: dict[str, np.ndarray], vocabulary: Vocabulary, sampling_rate: float
) -> tuple[np.ndarray, np.ndarray]:
    """Lay each beat's centroids in their windows. Returns the waveform, and each beat's time in it in seconds.

    `codes` holds one code a beat for each field; -1 where absent.
    """
    settings = vocabulary.settings
    codebooks = vocabulary.under("codebook")
    if "QRS" not in codes:
        raise EcgError("This vocabulary holds no QRS shapes, so no waveform can be rebuilt. Use one with waves.")
    rr = np.full(len(codes["QRS"]), np.nan)
    if not len(rr):
        return np.empty(0, np.float32), np.empty(0)
    if "RR" in codes:
        rr = np.append(np.exp(Scale(*settings["scales"]["RR"]).centres()), np.nan)[codes["RR"]]
    median_rr = np.nan_to_num(running_quantile(rr, 48, 16, 0.5), nan=_UNKNOWN_RR)
    times = _LEAD_IN + np.append(0, np.cumsum(np.where(np.isnan(rr), median_rr, rr)[1:]))
    windows = (times[:, None, None] + window_seconds(median_rr)) * sampling_rate
    out = np.zeros(int((times[-1] + _TAIL) * sampling_rate), np.float32)
    for wave, field in enumerate(WAVES):
        if field not in codes:
            continue
        shapes = np.arctanh(np.clip(codebooks[field], -0.999, 0.999)) * settings["limits"][field]
        fade = _FADE_SECONDS[field] * sampling_rate
        for code, (start, stop) in zip(codes[field], windows[:, wave], strict=True):
            if code >= 0:
                # T begins where QRS ends, so it fades out slowly but comes in at once.
                knots = [
                    start - min(fade, _FADE_SECONDS["QRS"] * sampling_rate),
                    *np.linspace(start, stop, shapes.shape[1]),
                    stop + fade,
                ]
                samples = np.arange(max(0, int(knots[0])), min(len(out), int(knots[-1]) + 1))
                out[samples] += np.interp(samples, knots, [0, *shapes[code], 0])
    return out, times


class Format1Scheme:
    """What `EcgWaveTokenizer` does with a vocabulary of format 1."""

    reads_all_leads = False

    def __init__(self, vocabulary: Vocabulary) -> None:
        self.vocabulary = vocabulary
        settings = self.vocabulary.settings
        self.fields: list[str] = settings["fields"]
        self.words = {"beat": self.fields}
        self.scales = {field: Scale(*scale) for field, scale in settings["scales"].items()}
        self.codebooks = self.vocabulary.under("codebook")
        self.names, self.field_ids = list(RESERVED), {}
        for field in self.fields:
            codes = (
                [*range(self.scales[field].bins), "?"] if field in self.scales else range(len(self.codebooks[field]))
            )
            self.field_ids[field] = range(len(self.names), len(self.names) + len(codes))
            self.names += [f"{field}{code}" for code in codes]
        self.opening_ids = self.field_ids[self.fields[0]].stop
        self._segmenter = embedded_segmenter(self.vocabulary)

    def wave_of(self, field: str) -> int | None:
        if field in TIMING_FIELDS:
            return None
        initial = field.removeprefix("d")[0]
        return WAVES.index({"P": "P", "Q": "QRS"}.get(initial, "T"))

    def _beats(self, request: Request) -> tuple[Beats, float, int]:
        """The beats, and the rate and length of the signal that they index."""
        source = request.source
        rate = slowed_rate(source.sampling_rate, request.max_bpm)
        if isinstance(source, Recording):
            lead = replace(source.select(), sampling_rate=rate)
            return find_beats(lead, request.peaks, self.vocabulary, self._segmenter), rate, len(lead.signal)
        if not set(self.fields) <= set(TIMING_FIELDS):
            raise EcgError(
                "The signal is missing, and this vocabulary describes its waves. For beat times alone use `wave-v2`, "
                "or a model that reads it."
            )
        return beats_from_times(source.peaks, rate), rate, source.length

    def _codes(self, field: str, values: np.ndarray) -> np.ndarray:
        codes = self.scales[field].bin_of(values) if field in self.scales else nearest(values, self.codebooks[field])
        return codes + self.field_ids[field].start

    def encode(self, requests: Sequence[Request], offsets: bool) -> list[Tokens]:
        return [self._encode(request, offsets) for request in requests]

    def _encode(self, request: Request, offsets: bool) -> Tokens:
        beats, rate, length = self._beats(request)
        table = np.empty((len(beats.peaks), len(self.fields)), np.int64)
        done = 0
        for values in beats.measures(self.vocabulary.settings):
            for column, field in enumerate(self.fields):
                table[done : done + len(values[field]), column] = self._codes(field, values[field])
            done += len(values["RR"])
        del beats.signal
        unreadable = to_samples(beats.unreadable, WORKING_RATE, rate, length + 1)
        at = np.searchsorted(beats.peaks, unreadable.mean(axis=1)) * len(self.fields)
        beat_index = np.repeat(np.arange(len(table), dtype=np.int32), len(self.fields))
        tokens = Tokens(
            np.insert(table.ravel(), at, NOISE_ID), np.insert(beat_index, at, -1), None, beats.peaks, unreadable
        )
        if offsets:
            windows = to_samples(beats.windows, WORKING_RATE, rate, length + 1)
            last_peaks = np.where(np.isnan(beats.rr), beats.peaks, np.roll(beats.peaks, 1))
            interval = np.stack([last_peaks, beats.peaks + 1], axis=1)
            spans = [interval if wave is None else windows[:, wave] for wave in map(self.wave_of, self.fields)]
            tokens.offsets = np.insert(np.stack(spans, axis=1).reshape(-1, 2), at, unreadable, axis=0)
        return tokens

    def shapes(self, recording: Recording, field: str) -> np.ndarray:
        """A clustered field's waves, as they are clustered."""
        chunks = self._beats(Request(recording))[0].measures(self.vocabulary.settings)
        return np.concatenate([self.codebooks[field][:0], *(values[field] for values in chunks)])

    def text_tokens(self, ids: np.ndarray) -> Tokens:
        """Find the beats of ids that came from text."""
        in_beat = (ids > NOISE_ID) & (ids < len(self.names))
        opens = in_beat & ((ids < self.opening_ids) | (np.cumsum(in_beat) == 1))
        return Tokens(ids, np.where(in_beat, np.cumsum(opens) - 1, -1))

    def template_groups(self, tokens: Tokens) -> np.ndarray:
        return np.empty(0, np.int64)

    def to_signal(self, ids: np.ndarray, sampling_rate: float, lead: str | None) -> tuple[np.ndarray, np.ndarray]:
        """The waveform is in units of the template QRS complex's size."""
        if lead is not None:
            raise EcgError("This vocabulary describes one lead and does not say which. Leave out lead.")
        ids = ids[(ids >= NOISE_ID) & (ids < len(self.names))]
        beat = self.text_tokens(ids).beat_index
        codes = {}
        for field in set(self.fields) & {*WAVES, "RR"}:
            span = self.field_ids[field]
            codes[field] = np.full(beat.max(initial=-1) + 1, -1)
            mine = (ids >= span.start) & (ids < span.stop) & (beat >= 0)
            codes[field][beat[mine]] = ids[mine] - span.start
        return rebuild_waveform(codes, self.vocabulary, sampling_rate)

    def token_vectors(self, size: int, seed: int) -> np.ndarray:
        """Each field gets directions of its own, as far as `size` allows, so a beat's sum keeps its tokens apart."""
        from scipy.linalg import block_diag

        parts = [np.diag([0.0, 0, 3, 3, 3, 3])[:, 2:]]
        for field in self.fields:
            if field in self.scales:
                ramp = np.linspace(-1, 1, self.scales[field].bins)
                parts.append(np.vstack([np.stack([2.5 * ramp, np.cos(np.pi * ramp) / 2], axis=1), [0, -1.5]]))
            else:
                centred = self.codebooks[field] - self.codebooks[field].mean(axis=0)
                left, strength, _ = np.linalg.svd(centred, full_matrices=False)
                parts.append((left * np.sqrt(len(left) * strength / strength[0]))[:, :_SHAPE_COMPONENTS] * 0.6)
        features = block_diag(*parts)
        side = max(size, features.shape[1])
        rotation = np.linalg.qr(np.random.default_rng(seed).normal(size=(side, side)))[0][: features.shape[1], :size]
        return features @ rotation * np.sqrt(side / len(self.fields))
