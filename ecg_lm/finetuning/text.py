"""The task `text`: the dual encoder's two projections learn from reports. Both encoders stay frozen."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional
from transformers import AutoModel, PreTrainedModel

from .. import training
from ..analysis.embedding import embedding_windows, recording_vectors
from ..data.reports import split_findings
from ..errors import EcgError
from ..io.recording import Source
from ..models.configuration_text import EcgTextConfig
from ..models.heads import RULED_OUT
from ..models.loading import load_pair
from ..models.modeling_encoder import EcgEncoderV2Model
from ..models.modeling_text import EcgTextModel, matching_loss
from ..models.prompts import plain, words_of
from ..storage import PathLike
from ..tokenization.base import EcgTokenizer
from ..tokenization.encoding import Tokens
from ..tokenization.wave import EcgWaveTokenizer
from ..training import TrainSettings
from ..training.batches import Batch, Examples
from ..training.objectives import Loss, Objective
from .calibrate import Prediction
from .covariates import FEWEST_NAMED
from .encoding import Encoding, encode_records, leads_of
from .records import LabelledData, Record
from .scores import Result
from .split import FEWEST_PATIENTS, Splits

_DROPOUT = 0.2
_FINDING_WEIGHT = 0.08  # of each finding's loss, beside that of matching whole reports
_WORDING_NOISE = 0.015  # on each of a sentence vector's values, so that like wordings come to score alike
_MOST_FINDINGS = 400
_SAYS_THE_SAME = 0.7  # the cosine from which another finding of a report leaves this one unknown, not absent
_SETTINGS: dict[str, Any] = {"epochs": 30, "batch_size": 64, "learning_rate": 1e-3}
_REPORTED_WEIGHT, _KNOWN_WEIGHT = 4.0, 0.5  # of each finding of the user's, and of each that the start knew


# What reports teach


class Findings(NamedTuple):
    """Each finding has one or more wordings. `truth` is `(recordings, findings)`: 1, 0, or NaN where it is unknown."""

    wordings: list[list[str]]
    truth: np.ndarray

    def beside(self, other: "Findings") -> "Findings":
        return Findings(self.wordings + other.wordings, np.hstack([self.truth, other.truth]))

    @property
    def phrases(self) -> list[str]:
        return [wording for wordings in self.wordings for wording in wordings]


def common_words(texts: Iterable[str], fewest: int) -> list[str]:
    """Those that at least so many texts have."""
    counts = Counter(word for text in texts for word in set(words_of(text)))
    return [word for word, count in counts.items() if count >= fewest]


def reported_findings(model: EcgTextModel, reports: Sequence[str], fewest: int) -> Findings:
    """The findings that at least so many reports name. An empty report says nothing of any."""
    each = [[plain(finding) for finding in split_findings(report)] for report in reports]
    counts = Counter(finding for findings in each for finding in set(findings))
    common = [finding for finding, count in counts.most_common(_MOST_FINDINGS) if count >= fewest and words_of(finding)]
    truth = np.full((len(reports), len(common)), np.nan, np.float32)
    if not common:
        return Findings([], truth)
    vectors = model.sentence_vectors(common).cpu().numpy()
    alike = vectors @ vectors.T > _SAYS_THE_SAME
    for row, findings in enumerate(each):
        if findings:
            text = " ".join(findings)
            named = np.array([finding in text for finding in common])
            truth[row] = np.where(named, 1, np.where(alike[named].any(axis=0), np.nan, 0))
    return Findings([[finding] for finding in common], truth)


# Training


class Paired(NamedTuple):
    """Recordings with their reports.

    Attributes:
        states: `(views, hidden_size)`, from the frozen ECG encoder. A recording may have several views.
        owners: `(views,)`, each one's recording.
        reports: One for each recording, or an empty one.
    """

    states: np.ndarray
    owners: np.ndarray
    reports: Sequence[str]


class Reports(NamedTuple):
    """`vectors` has a row for each distinct report, and `rows` one for each recording, or -1 if it has none."""

    vectors: Tensor
    rows: np.ndarray

    @classmethod
    def of(cls, model: EcgTextModel, reports: Sequence[str]) -> "Reports":
        distinct = sorted(set(reports) - {""})
        place = {report: row for row, report in enumerate(distinct)}
        return cls(model.sentence_vectors(distinct), np.array([place.get(report, -1) for report in reports]))


def new_text_model(backbone: PreTrainedModel, seed: int) -> EcgTextModel:
    """New projections on a copy of an encoder."""
    inherited = {k: v for k, v in backbone.config.to_dict().items() if k not in ("model_type", "architectures")}
    torch.manual_seed(seed)
    model = EcgTextModel(EcgTextConfig(**(inherited | {"dropout": _DROPOUT})))
    model.backbone.load_state_dict(backbone.state_dict())
    return model.to(backbone.device)


class Alignment(Objective):
    """A recording must pick its own report among a batch's, and say of each finding whether it holds."""

    def __init__(self, model: EcgTextModel, reports: Reports, findings: Findings, weights: np.ndarray) -> None:
        super().__init__(model)
        model.backbone.requires_grad_(False)
        counts = torch.tensor([len(wordings) for wordings in findings.wordings], dtype=torch.long)
        self.report_vectors = nn.Buffer(reports.vectors, persistent=False)
        self.wording_vectors = nn.Buffer(model.sentence_vectors(findings.phrases), persistent=False)
        self.counts = nn.Buffer(counts, persistent=False)
        self.weights = nn.Buffer(torch.from_numpy(weights).float(), persistent=False)

    def _report_loss(self, ecg: Tensor, reports: Tensor) -> Tensor:
        ecg, reports = ecg[reports >= 0], reports[reports >= 0]
        if not len(reports):
            return ecg.sum()
        logits = self.model.logits(ecg, self.model.text_projection(self.report_vectors[reports]))
        same_words = (reports[:, None] == reports) & ~torch.eye(len(reports), dtype=torch.bool, device=ecg.device)
        return matching_loss(logits.masked_fill(same_words, RULED_OUT))

    def _finding_loss(self, ecg: Tensor, truth: Tensor) -> Tensor:
        if not len(self.counts):
            return ecg.new_zeros(())
        drawn = self.counts.cumsum(0) - self.counts + (torch.rand_like(self.weights) * self.counts).long()
        vectors = self.wording_vectors[drawn]
        logits = self.model.logits(
            ecg, self.model.text_projection(vectors + _WORDING_NOISE * torch.randn_like(vectors))
        )
        losses = functional.binary_cross_entropy_with_logits(logits, truth.nan_to_num(), reduction="none")
        return (losses * ~truth.isnan()).mean(0) @ self.weights

    def forward(self, states: Tensor, reports: Tensor, truth: Tensor) -> Loss:
        ecg = self.model.ecg_projection(states)
        return Loss(self._report_loss(ecg, reports) + _FINDING_WEIGHT * self._finding_loss(ecg, truth))


def align(
    model: EcgTextModel,
    data: Paired,
    findings: Findings,
    weights: np.ndarray,
    settings: training.TrainSettings,
    validate: Callable[[nn.Module], dict[str, float]] | None = None,
    state_dir: PathLike | None = None,
) -> list[dict[str, float]]:
    """Train in place. `weights` has one for each finding."""
    reports = Reports.of(model, data.reports)

    def collate(examples: Examples) -> Batch:
        views = np.array([example["view"] for example in examples])
        owners = data.owners[views]
        arrays = {"states": data.states[views], "reports": reports.rows[owners], "truth": findings.truth[owners]}
        return {name: torch.from_numpy(array) for name, array in arrays.items()}

    examples = [{"view": view} for view in range(len(data.states))]
    objective = Alignment(model, reports, findings, weights)
    return training.train(objective, examples, settings, validate=validate, state_dir=state_dir, collate=collate)


@torch.no_grad()
def report_ranks(model: EcgTextModel, states: np.ndarray, reports: Reports) -> np.ndarray:
    """For each recording that has a report, how many distinct reports score above its own."""
    ecg = model.eval().ecg_projection(torch.from_numpy(states[reports.rows >= 0]).to(model.device))
    scores = (ecg @ model.text_projection(reports.vectors.to(model.device)).T).cpu().numpy()
    own = scores[np.arange(len(scores)), reports.rows[reports.rows >= 0]]
    return (scores > own[:, None]).sum(axis=1)


# A user's own reports


class Tuned(NamedTuple):
    """`results` has, for validation and test, where each recording's own report ranks, after training and before."""

    settings: TrainSettings
    history: list[dict[str, float]]
    results: dict[str, list[Result]]


def load_text_base(base: PathLike, text_model: str | None, seed: int) -> tuple[EcgTextModel, EcgWaveTokenizer]:
    """A dual encoder as it is, or new projections on an encoder."""
    model, tokenizer = load_pair(base, AutoModel)
    if isinstance(model, EcgEncoderV2Model):
        model = new_text_model(model, seed)
    if not isinstance(model, EcgTextModel):
        raise EcgError(f"{base} cannot learn words. Start from `text`, or from `base-v2` or a model adapted from it.")
    model.text_folder = text_model
    model.sentence_vectors(["sinus rhythm"])  # so that a missing text model stops the run before any work
    return model, tokenizer


def _windows(record: Record, source: Source, tokens: Tokens) -> Encoding:
    if not record.has_signal or not len(tokens.peaks):
        raise EcgError("It holds no signal with beats, so its report cannot be learned. Remove it.")
    examples = [{"input_ids": ids} for ids in embedding_windows(tokens, source.sampling_rate)]
    return Encoding(record, examples, np.zeros(1), leads_of(source))


@torch.no_grad()
def _base_scores(model: EcgTextModel, states: np.ndarray, reported: Findings) -> Findings:
    """The base's own probabilities of the findings that it knew. Learning them again keeps it from forgetting."""
    taught = set(reported.phrases)
    rows = [row for row, finding in enumerate(model.config.findings) if finding not in taught]
    ecg = model.eval().ecg_projection(torch.from_numpy(states).to(model.device))
    scores = model.logits(ecg, model.text_projection(model.finding_vectors[rows].float())).sigmoid()
    return Findings([[model.config.findings[row]] for row in rows], scores.cpu().numpy())


def _report_states(
    model: EcgTextModel, tokenizer: EcgTokenizer, data: LabelledData
) -> dict[Record, tuple[Encoding, np.ndarray]]:
    """Each record's encoding, and its state from the frozen encoder."""
    encodings = encode_records(data, tokenizer, _windows).values()
    windows = [[example["input_ids"] for example in encoding.examples] for encoding in encodings]
    states = recording_vectors(model.backbone, windows)
    return {encoding.record: (encoding, state) for encoding, state in zip(encodings, states, strict=True)}


class _Ranked:
    """Some recordings, whose own reports are ranked among theirs by the model as it is at the time."""

    def __init__(self, model: EcgTextModel, encoded: Iterable[tuple[Encoding, np.ndarray]]) -> None:
        self.model = model
        self.encodings, states = zip(*encoded, strict=True)
        self.states = np.stack(states)
        self.reports = Reports.of(model, [encoding.record.report for encoding in self.encodings])

    def ranks(self) -> np.ndarray:
        return report_ranks(self.model, self.states, self.reports)

    def predictions(self) -> list[Prediction]:
        """Each is the rank, and the number of reports that it is among."""
        return [Prediction(np.array([[rank, len(self.reports.vectors)]])) for rank in self.ranks()]


def rank_reports(model: EcgTextModel, tokenizer: EcgTokenizer, data: LabelledData) -> list[Result]:
    """Where each recording's own report ranks, for a finished model."""
    ranked = _Ranked(model, _report_states(model, tokenizer, data).values())
    return list(map(Result, ranked.encodings, ranked.predictions()))


def fit_reports(
    model: EcgTextModel,
    tokenizer: EcgWaveTokenizer,
    data: LabelledData,
    splits: Splits,
    changes: Mapping[str, Any],
    state_dir: PathLike,
) -> Tuned:
    """Train the projections in place, and keep the epoch at which validation finds its own reports best."""
    encoded = _report_states(model, tokenizer, data)
    scored = {name: _Ranked(model, map(encoded.__getitem__, splits[name])) for name in ("validation", "test")}
    before = {name: ranked.predictions() for name, ranked in scored.items()}

    def validate(_: nn.Module) -> dict[str, float]:
        return {"score": float(np.mean(1 / (1 + scored["validation"].ranks())))}

    states = np.stack([encoded[record][1] for record in splits["train"]])
    reports = [record.report for record in splits["train"]]
    reported = reported_findings(model, reports, FEWEST_PATIENTS)
    known = _base_scores(model, states, reported)
    weights = np.repeat([_REPORTED_WEIGHT, _KNOWN_WEIGHT], [len(reported.wordings), len(known.wordings)])
    model.remember(*_safe_to_save(reported.phrases, splits["train"], data.records))
    settings = TrainSettings.from_preset(**(_SETTINGS | dict(changes)))
    pairs = Paired(states, np.arange(len(states)), reports)
    history = align(model, pairs, reported.beside(known), weights, settings, validate, state_dir)
    results = {name: list(map(Result, own.encodings, own.predictions(), before[name])) for name, own in scored.items()}
    return Tuned(settings, history, results)


def _safe_to_save(
    findings: Sequence[str], train: Sequence[Record], everyone: Sequence[Record]
) -> tuple[list[str], list[str]]:
    """The learned findings and words that enough patients share. A rarer one may be a name."""
    reports: dict[str, str] = {}
    for record in everyone:
        reports[record.group] = f"{reports.get(record.group, '')} {record.report}"
    shared = set(common_words(reports.values(), FEWEST_NAMED))
    words = [word for word in common_words((record.report for record in train), FEWEST_PATIENTS) if word in shared]
    return [each for each in findings if sum(each in text for text in reports.values()) >= FEWEST_NAMED], words
