"""The `ecg-episode-detection` pipeline: a score for each beat, and each second without one, which `track` decodes."""

from typing import Any

import numpy as np
from scipy.special import expit
from transformers import PreTrainedModel

from ..errors import EcgError
from ..io.recording import BeatTimes, Source
from ..signal.pacing import Paced, pacing_of
from ..signal.peaks import slowed_rate
from ..tokenization.base import EcgTokenizer
from ..tokenization.encoding import Tokens
from .base import Case, EcgPipeline
from .inputs import warn_of
from .track import EpisodeScores, find_episodes, kinds_of

EPISODE_LABELS = (
    "af", "flutter", "svt", "vt", "vf", "asystole", "av_block", "bigeminy", "trigeminy", "paced", "noise",
)  # fmt: skip
_MIMICKED = ("vt", "bigeminy", "trigeminy", "av_block")  # by ventricular pacing


def _group_spans(tokens: Tokens) -> np.ndarray:
    assert tokens.group_spans is not None  # as with every vocabulary that reads all leads
    return tokens.group_spans


def _lasting(tokens: Tokens) -> np.ndarray:
    """Which groups take time: all but the template beats."""
    starts, ends = _group_spans(tokens).T
    return ends > starts


class EcgEpisodeDetectionPipeline(EcgPipeline):
    """Names the rhythms of a recording of any length: `[{"label", "start", "end", "score"}, ...]`, by their starts.

    Positions are samples. There is one rhythm at a time, which pacing, bigeminy, trigeminy and noise may overlap.
    Beat times alone give only `af`, which then stands for flutter too, `svt` and `noise`.
    """

    fills_printouts = False
    checks_cables = "from tokens"

    def __init__(self, model: PreTrainedModel, tokenizer: EcgTokenizer | None = None, **kwargs: Any) -> None:
        super().__init__(model, tokenizer, **kwargs)
        several = model.config.problem_type == "multi_label_classification"
        if not (several and self.tokenizer.reads_all_leads):
            raise EcgError("This model does not name episodes. Use `episodes`, or one fine-tuned with --task episodes.")

    def scored_tokens(self, tokens: Tokens) -> np.ndarray:
        """The first of each beat, and of each second without beats."""
        return tokens.cuts()[:-1][_lasting(tokens)]

    def scored(self, tokens: Tokens, logits: np.ndarray, source: Source, max_bpm: float | None) -> EpisodeScores:
        """From the tokens of `source`. A beat that follows a pacing spike is paced, though the model never saw it."""
        scores = dict(zip(self.labels, np.ascontiguousarray(expit(logits).T), strict=True))
        spans, beats = _group_spans(tokens)[_lasting(tokens)], tokens.beat_index[self.scored_tokens(tokens)]
        pace = slowed_rate(source.sampling_rate, max_bpm)
        scored = EpisodeScores(spans, beats, scores, tokens.peaks, tokens.unreadable, pace)
        if not isinstance(source, Paced) or "paced" not in scores:
            return scored
        pacing = pacing_of(source, tokens.peaks)
        paced = np.maximum(scores["paced"], scored.at_beats(pacing.ventricular | pacing.atrial))
        # Without its spike, a paced complex looks like an ectopic or an escape beat.
        natural = ~scored.at_beats(pacing.ventricular)
        ectopic = {label: scores[label] * natural for label in _MIMICKED if label in scores}
        return scored.with_scores(paced=paced, **ectopic)

    def postprocess(self, model_outputs: Case, **unused: Any) -> list[dict[str, Any]]:
        warn_of(model_outputs["notes"])
        scored = self.scored(*(model_outputs[name] for name in ("tokens", "logits", "recording", "max_bpm")))
        return find_episodes(scored, kinds_of(self.model.config), isinstance(model_outputs["recording"], BeatTimes))
