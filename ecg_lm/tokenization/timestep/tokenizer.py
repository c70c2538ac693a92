"""The timestep tokenizer: one token for each time step, from the latent of a temporal autoencoder."""

import re
from collections.abc import Iterable, Sequence
from typing import Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike
from tokenizers import AddedToken

from ...errors import EcgError
from ...io.leads import LeadChoice, find_lead
from ...io.read import as_recording, as_source
from ...io.recording import BeatTimes, Recording, RecordingLike, check_one_lead, check_rate
from ...signal.conditioning import Conditioned, condition, runs, to_samples
from ..base import EcgTokenizer
from ..batching import each_recording
from ..encoding import Tokens
from ..survey import surveyed
from ..vocabulary import NOISE_ID, RESERVED, UNK_ID
from .autoencoder import dense, encode, fit_vocabulary
from .steps import FIRST_ID, StepSettings, codes_of, filtered_leads, frames, pack, prepare_steps, unpack

_CHUNK = 4096


class EcgTimestepTokenizer(EcgTokenizer):
    """An open vocabulary: each id is a quantised latent vector, so a waveform never seen before still gets its own.

    A token is named by its codes, such as `Z63.70.64`. Train one with `ecg_lm.training.train_timestep_tokenizer`.
    """

    def _prepare(self) -> None:
        settings = self.vocabulary.settings
        self.steps = StepSettings(**settings["steps"])
        self.reads_millivolts = not self.steps.normalize
        self.latent_size = settings["latent_size"]
        self.latent_bits = settings["latent_bits"]
        self._encoder, self._decoder = self.vocabulary.under("encoder"), self.vocabulary.under("decoder")

    def encode_steps(self, prepared: Conditioned) -> np.ndarray:
        """The ids of what `prepare_steps` gave."""
        settings, arrays = self.vocabulary.settings, self.vocabulary.arrays
        framed = frames(prepared.signal, settings["frame_size"])
        ids = np.empty(len(framed), np.int64)
        for start in range(0, len(ids), _CHUNK):
            latent = (
                encode(framed[start : start + _CHUNK], self._encoder, settings["see_centre"]) - arrays["whitening.mean"]
            )
            ids[start : start + _CHUNK] = pack(latent @ arrays["whitening.forward"], self.latent_bits)
        ids[prepared.gap] = NOISE_ID
        return ids

    def encode_leads(self, signal: np.ndarray, sampling_rate: float) -> np.ndarray:
        """For a vocabulary of one lead at any gain: from `(samples, leads)` to each one's ids, `(leads, steps)`."""
        leads, gaps = filtered_leads(signal, sampling_rate, self.steps)
        apart = np.zeros((len(leads), self.vocabulary.settings["frame_size"]), bool)  # so that no frame holds two leads
        joined = Conditioned(np.hstack([leads, apart]).reshape(-1, 1), np.hstack([gaps, apart]).ravel())
        return self.encode_steps(joined).reshape(len(leads), -1)[:, : leads.shape[1]]

    def encode_recording(  # type: ignore[override]
        self,
        recording: RecordingLike | BeatTimes | None,
        sampling_rate: float | None = None,
        *,
        lead: LeadChoice = None,
        leads: list[str] | None = None,
        unit: str | None = None,
        peaks: ArrayLike | None = None,
        max_bpm: float | None = None,
        offsets: bool = False,
    ) -> Tokens:
        """One recording's tokens as arrays. `leads` names an array's columns; `lead` is for the one-lead form."""
        source = None if recording is None else as_source(recording, sampling_rate, leads, lead, unit)
        if not isinstance(source, Recording):
            raise EcgError("A timestep tokenizer reads a signal, but only beat times were given. Use `wave-v2`.")
        if peaks is not None or max_bpm is not None:
            raise EcgError("A timestep tokenizer knows nothing of beats. Leave peaks= and max_bpm= out.")
        if self.steps.leads is None:
            check_one_lead(source, lead, "This vocabulary")
        prepared = prepare_steps(source, self.steps)
        ids = self.encode_steps(prepared)
        scale = (self.steps.rate, source.sampling_rate, len(source.signal) + 1)
        tokens = Tokens(
            ids, np.broadcast_to(np.int64(-1), ids.shape), unreadable=to_samples(runs(prepared.gap), *scale)
        )
        if offsets:
            edges = to_samples(np.arange(len(ids) + 1), *scale)
            starts = np.minimum(edges[:-1], len(source.signal) - 1)
            tokens.offsets = np.stack([starts, np.maximum(edges[1:], starts + 1)], axis=1)
        return tokens

    def to_latents(self, ids: ArrayLike) -> np.ndarray:
        """Each token's embedding, `(tokens, latent_size)`, whitened; zero for special and unreadable tokens."""
        return unpack(self._flat_ids(ids), self.latent_size, self.latent_bits)

    def to_signal(self, ids: ArrayLike, sampling_rate: float | None = None) -> np.ndarray:
        """Rebuild the filtered signal, `(samples, leads)`, at the tokens' own rate or another. Gaps are NaN."""
        ids, arrays = self._flat_ids(ids), self.vocabulary.arrays
        ids = ids[ids >= NOISE_ID]
        signal = dense(self.to_latents(ids) @ arrays["whitening.inverse"] + arrays["whitening.mean"], self._decoder)
        signal[ids == NOISE_ID] = np.nan
        if sampling_rate is None or not len(signal):
            return signal
        leads = [condition(x, self.steps.rate, check_rate(sampling_rate), None, None) for x in signal.T]
        return np.stack([np.where(gap, np.float32("nan"), y) for y, gap in leads], axis=1)

    def rebuild(self, recording: Recording, peaks: np.ndarray, sampling_rate: float) -> tuple[np.ndarray, np.ndarray]:
        signal = self.to_signal(self.encode_recording(recording).ids, sampling_rate)
        names = self.steps.leads
        column = 0 if names is None else find_lead(names, recording.select().leads[0])
        return signal[:, column], peaks / recording.sampling_rate

    def bits(self, ids: np.ndarray) -> float:
        return float(len(ids) * self.latent_size * self.latent_bits)

    def _train_like(self, recordings: Iterable[RecordingLike], vocab_size: int | None, **changes: Any) -> Self:
        if vocab_size not in (None, self.vocab_size):
            raise EcgError("A timestep vocabulary is open. Leave out vocab_size, and give latent_size or bits.")
        layers = sum(name.startswith("layers.") and name.endswith(".bias") for name in self._encoder)
        kept = self.vocabulary.settings["steps"] | {
            "latent_size": self.latent_size,
            "frame_size": self.vocabulary.settings["frame_size"],
            "see_centre": self.vocabulary.settings["see_centre"],
            "hidden_sizes": [len(self._encoder[f"layers.{layer}.bias"]) for layer in range(layers - 1)],
            "shortcut": "shortcut.weight" in self._encoder,
        }
        kept |= {
            name: self.vocabulary.training[name] for name in ("preset", "steps") if name in self.vocabulary.training
        }
        if "latent_size" not in changes:
            kept["bits"] = self.latent_bits
        return cast(Self, surveyed(train_timestep_tokenizer, recordings, **(kept | changes)))

    def model_settings(self) -> dict[str, Any]:
        return {
            "vocabulary": self.vocabulary.fingerprint,
            "latent_size": self.latent_size,
            "latent_bits": self.latent_bits,
        }

    @property
    def vocab_size(self) -> int:
        """The number of possible ids. None of them is stored."""
        return FIRST_ID + 2 ** (self.latent_size * self.latent_bits)

    def __len__(self) -> int:
        return self.vocab_size

    def get_vocab(self) -> dict[str, int]:
        """The reserved tokens. The rest are too many to list."""
        return {name: i for i, name in enumerate(RESERVED)}

    def _add_tokens(self, new_tokens: Sequence[str | AddedToken] | None, special_tokens: bool = False) -> int:
        if any(str(token) not in RESERVED for token in new_tokens or ()):
            raise EcgError(f"Every id of a timestep vocabulary is a waveform, so none can be added. Use {RESERVED}.")
        return super()._add_tokens(new_tokens, special_tokens)

    def _convert_token_to_id(self, token: str) -> int:
        if re.fullmatch(r"Z\d{1,4}(\.\d{1,4})*", token):
            codes = [int(code) for code in token[1:].split(".")]
            if len(codes) == self.latent_size and max(codes) < 2**self.latent_bits:
                return FIRST_ID + sum(code << (self.latent_bits * k) for k, code in enumerate(codes))
        return RESERVED.index(token) if token in RESERVED else UNK_ID

    def _convert_id_to_token(self, index: int) -> str:
        if not FIRST_ID <= index < self.vocab_size:
            return RESERVED[index if 0 <= index < FIRST_ID else UNK_ID]
        return "Z" + ".".join(map(str, codes_of(np.array([index]), self.latent_size, self.latent_bits)[0]))


def train_timestep_tokenizer(
    recordings: Iterable[RecordingLike],
    sampling_rate: float | None = None,
    *,
    unit: str | None = None,
    preset: str = "default",
    seed: int = 0,
    steps: int = 3000,
    max_pieces: int = 20_000,
    bits: int | None = None,
    **changes: Any,
) -> EcgTimestepTokenizer:
    """Train a temporal autoencoder and freeze it as a tokenizer.

    The recordings stream past once. Memory holds `max_pieces` random pieces of 64 steps, and one batch of frames.

    Args:
        recordings: An iterable of recordings, or a `datasets.Dataset` with `array` and `sampling_rate`.
        sampling_rate: In Hz, for bare arrays.
        unit: What the values are, where the recording does not say: `"mV"`, `"uV"`, `"V"` or `"none"`.
        preset: `"default"` (12 leads), `"paper"` or `"one_lead"`.
        seed: The same seed and recordings give the same vocabulary.
        steps: Optimizer steps.
        max_pieces: The size of the training sample.
        bits: For each latent number. The default is as many as fit in an id, up to 12.
        **changes: To the preprocessing or the autoencoder, such as `leads`, `latent_size` or `frame_size`.
    """
    opened = (as_recording(row, sampling_rate, unit=unit) for row in each_recording(recordings, "sampling frames"))
    return EcgTimestepTokenizer(vocabulary=fit_vocabulary(opened, preset, changes, seed, steps, max_pieces, bits))
