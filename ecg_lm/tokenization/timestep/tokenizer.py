"""The timestep tokenizer: one token for each time step, from the latent of a temporal autoencoder."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from importlib import import_module
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike
from tokenizers import AddedToken

from ...errors import EcgError
from ...io.beat_times import BeatTimes, beat_times_of
from ...io.leads import find_lead
from ...io.read import as_recording
from ...io.recording import Recording, RecordingLike, check_rate
from ...signal.conditioning import Conditioned, condition, runs, to_samples
from ..base import EcgTokenizer
from ..encoding import Tokens
from ..survey import surveyed
from ..vocabulary import NOISE_ID, RESERVED, UNK_ID, Vocabulary, prefixed
from .packing import FIRST_ID, MAX_BITS, codes_of, pack, unpack
from .steps import StepSettings, frames, prepare_steps

if TYPE_CHECKING:
    from transformers import PreTrainedModel

_CHUNK = 4096


def _dense(x: np.ndarray, weights: dict[str, np.ndarray]) -> np.ndarray:
    """One half of the autoencoder: dense layers with ReLU between them, plus its linear shortcut if it has one."""
    out = x
    depth = sum(name.startswith("layers.") for name in weights) // 2
    for layer in range(depth):
        out = (np.maximum(out, 0) if layer else out) @ weights[f"layers.{layer}.weight"].T
        out += weights[f"layers.{layer}.bias"]
    return out + x @ weights["shortcut.weight"].T if "shortcut.weight" in weights else out


class EcgTimestepTokenizer(EcgTokenizer):
    """An open vocabulary: each id is a quantised latent vector, so a waveform never seen before still gets its own.

    A token is named by its codes, such as `Z63.70.64`. Train one with `ecg_lm.training.train_timestep_tokenizer`.
    """

    def _prepare(self) -> None:
        settings = self.vocabulary.settings
        self.steps = StepSettings(**settings["steps"])
        self.latent_size = settings["latent_size"]
        self.latent_bits = settings["latent_bits"]
        self._encoder, self._decoder = self.vocabulary.under("encoder"), self.vocabulary.under("decoder")

    @classmethod
    def from_autoencoder(
        cls,
        model: "PreTrainedModel",
        steps: StepSettings,
        sample: np.ndarray,
        bits: int | None = None,
        training: dict[str, Any] | None = None,
    ) -> "EcgTimestepTokenizer":
        """Freeze a trained `EcgTaeModel`. Its latent is whitened on `sample`, `(frames, window, leads)`."""
        config = model.config
        most = min(MAX_BITS // config.latent_size, 12)
        if not 2 <= (bits := bits or most) <= most:
            raise EcgError(
                f"An id holds {MAX_BITS} bits, so {config.latent_size} latents cannot take {bits} each. Use fewer."
            )
        arrays = {name: value.detach().float().cpu().numpy() for name, value in model.state_dict().items()}
        settings = {"steps": asdict(steps) | {"leads": steps.leads and list(steps.leads)}, "latent_bits": bits}
        settings |= {name: getattr(config, name) for name in ("latent_size", "frame_size", "see_centre")}
        latent = cls(vocabulary=Vocabulary(settings, arrays))._latent(sample).astype(float)
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(latent.T)))
        spread = np.sqrt(np.maximum(variances, 1e-6 * variances.max() + 1e-20))
        whitening = {"mean": np.median(latent, axis=0), "forward": axes / spread, "inverse": (axes * spread).T}
        arrays |= prefixed("whitening", {name: np.array(v, np.float32, order="C") for name, v in whitening.items()})
        return cls(vocabulary=Vocabulary(settings, arrays, training or {}))

    def _latent(self, framed: np.ndarray) -> np.ndarray:
        seen = framed if self.vocabulary.settings["see_centre"] else np.delete(framed, framed.shape[1] // 2, axis=1)
        return _dense(np.ascontiguousarray(seen).reshape(len(seen), -1), self._encoder)

    def encode_steps(self, prepared: Conditioned) -> np.ndarray:
        """The ids of what `prepare_steps` gave."""
        framed = frames(prepared.signal, self.vocabulary.settings["frame_size"])
        arrays = self.vocabulary.arrays
        ids = np.empty(len(framed), np.int64)
        for start in range(0, len(ids), _CHUNK):
            latent = self._latent(framed[start : start + _CHUNK]) - arrays["whitening.mean"]
            ids[start : start + _CHUNK] = pack(latent @ arrays["whitening.forward"], self.latent_bits)
        ids[prepared.gap] = NOISE_ID
        return ids

    def encode_recording(  # type: ignore[override]
        self,
        recording: RecordingLike | BeatTimes | None,
        sampling_rate: float | None = None,
        *,
        lead: str | int | None = None,
        leads: list[str] | None = None,
        peaks: ArrayLike | None = None,
        offsets: bool = False,
    ) -> Tokens:
        """One recording's tokens as arrays. `leads` names an array's columns; `lead` is for the one-lead form."""
        if recording is None or beat_times_of(recording, sampling_rate):
            raise EcgError("A timestep tokenizer reads a signal, but only beat times were given. Use `wave-v2`.")
        if peaks is not None:
            raise EcgError("A timestep tokenizer knows nothing of beats. Leave peaks= out.")
        source = as_recording(recording, sampling_rate, leads, lead)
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
        signal = _dense(self.to_latents(ids) @ arrays["whitening.inverse"] + arrays["whitening.mean"], self._decoder)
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
        # The stock method belongs to the tokenizer, but an autoencoder needs torch, which this part never imports.
        return surveyed(import_module("ecg_lm.training").train_timestep_tokenizer, recordings, **(kept | changes))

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
