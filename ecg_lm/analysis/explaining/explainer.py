"""From a tokenized recording to an `Explanation`: which label, which window, and what its evidence means."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from torch import Tensor
from transformers import PreTrainedModel

from ...errors import EcgError
from ...io.leads import preferred_order
from ...io.recording import BeatTimes, Source
from ...models.losses import REGRESSION
from ...models.survival import is_survival
from ...pipelines import DEFAULT_MODELS, DELINEATION, load_pipeline
from ...pipelines.base import run_windows
from ...pipelines.classification import decide, saved_thresholds, squash
from ...pipelines.inputs import varying_columns
from ...signal.median_beat import MEASURING_RATE, MedianBeat, samples
from ...tokenization.base import EcgTokenizer
from ...tokenization.encoding import Tokens, with_special_tokens
from ...tokenization.vocabulary import LEADS, lead_token
from ...tokenization.wave import EcgWaveTokenizer
from ..measurements import find_boundaries
from .attribution import BETWEEN, STEPS, TIMING, VARIATION, Evidence, Scorer, Window
from .explanation import (
    ALL_LEADS,
    LOG_HAZARD,
    LOG_ODDS,
    RHYTHM,
    TIMES,
    VALUE,
    WAVE_NAMES,
    Edges,
    Explanation,
    LeadBeat,
    Strip,
    contribution_table,
)
from .moving import moved_ids
from .reference import Lead, bin_centres, reference_ids

_MEASURED_SECONDS = (0.5, 0.9)  # before and after a beat's centre; room for the longest cycle that is measured


class Case(NamedTuple):
    """A recording as a model is shown it: `ids`, and each window's `(start, stop)` among them.

    `leads` are the names of those that it reads. Without the `source` and its `tokens` there is no rhythm strip.
    """

    ids: np.ndarray
    spans: Sequence[tuple[int, int]]
    leads: Sequence[str]
    covariates: Tensor | None = None
    source: Source | None = None
    tokens: Tokens | None = None


def can_explain(tokenizer: EcgTokenizer) -> bool:
    return isinstance(tokenizer, EcgWaveTokenizer) and tokenizer.vocabulary.is_wave_v2


class Explainer:
    """For a model that gives one answer for a recording. `problem_type` is as its pipeline has it."""

    def __init__(self, model: PreTrainedModel, tokenizer: EcgTokenizer, problem_type: str) -> None:
        if not can_explain(tokenizer):
            raise EcgError(
                "This model cannot be explained, since its tokens hold no template beat to draw the evidence on. "
                "Give a model on `wave-v2`, such as `statements` or one that was fine-tuned from `base-v2`."
            )
        self.model, self.table, self.problem_type = model, tokenizer.field_table, problem_type
        self.labels = [model.config.id2label[i] for i in range(model.config.num_labels)]
        self.scorer = cache(lambda label: Scorer(model, self.table, problem_type, self.labels.index(label)))

    def logits(self, case: Case) -> np.ndarray:
        """`(windows, labels)`."""
        options: dict[str, Any] = {} if case.covariates is None else {"covariates": case.covariates}
        outputs = run_windows(self.model, case.ids, case.spans, **options)
        return np.concatenate([output.logits.float().cpu().numpy() for _, output in outputs])

    def answers(self, logits: np.ndarray) -> np.ndarray:
        """`(windows, labels)`, True for the classes that the model gives at its thresholds."""
        return decide(squash(logits, self.problem_type), saved_thresholds(self.model.config), self.problem_type)

    def telling_label(self, cases: Sequence[Case], logits: np.ndarray | None = None) -> str:
        """Of the classes that the model gives, the one whose probability most exceeds the reference's.

        The likeliest class would mostly be one that needs no explaining, such as sinus rhythm. Of values, it is the
        first. `logits`, `(rows, labels)`, are those of the cases, if they are known.
        """
        if self.problem_type == REGRESSION or len(self.labels) == 1:
            return self.labels[0]
        logits = np.concatenate([self.logits(case) for case in cases]) if logits is None else logits
        ids = reference_ids(self.table, cases[0].ids[slice(*cases[0].spans[0])])
        reference = self.logits(cases[0]._replace(ids=ids, spans=[(0, len(ids))]))
        gains = (squash(logits, self.problem_type) - squash(reference, self.problem_type)).mean(axis=0)
        return self.labels[np.lexsort((gains, self.answers(logits).any(axis=0)))[-1]]

    def _telling_window(self, case: Case, label: str) -> tuple[int, list[str]]:
        """Of a long recording: where a class is likeliest, or a value is nearest to its mean. And a note of that."""
        if len(case.spans) == 1:
            return 0, []
        scores = squash(self.logits(case), self.problem_type)[:, self.labels.index(label)]
        if self.problem_type == REGRESSION:
            chosen, which = np.abs(scores - scores.mean()).argmin(), f"nearest to their mean of {scores.mean():.4g}"
        else:
            chosen, which = scores.argmax(), f"with the highest probability; their mean is {scores.mean():.2f}"
        return int(chosen), [f"The model reads this recording in {len(scores):,} windows. This is the one {which}."]

    def __call__(self, case: Case, label: str, steps: tuple[int, ...] = STEPS, in_full: bool = True) -> Explanation:
        """Unless `in_full`, it has only what counts towards a cohort's mean."""
        chosen, notes = self._telling_window(case, label)
        start, stop = case.spans[chosen]
        window = Window(self.scorer(label), with_special_tokens(case.ids[start:stop]), case.covariates)
        found, intervals = window.evidence(steps), self._intervals(window.ids)
        names = [_lead_name(lead, case.leads) for lead in found.leads]
        leads = dict(zip(names, map(LeadBeat, found.beats, found.reference, found.along), strict=True))
        edges = _find_edges(found.beats, float(np.median(intervals)) if len(intervals) else Edges().rr)
        waves = edges.waves()
        values = {(name, wave): own.evidence[waves == wave].sum() for name, own in leads.items() for wave in WAVE_NAMES}
        values[ALL_LEADS, RHYTHM] = sum(part.sum() for part in found.rhythm.values())
        if not leads:
            notes.append("The model read no template beat here, so all the evidence is the rhythm's.")
        explanation = Explanation(
            label, self.scale, found.score, found.reference_score, contribution_table(values), leads, found.sized, edges
        )
        explanation = replace(explanation, of_part=len(case.spans) > 1, notes=notes, leads_read=list(case.leads))
        if not in_full:
            return explanation
        explanation.rhythm = self._rhythm_words(found, window)
        explanation.strip = _strip(case, start, stop, sum(found.rhythm.values(), np.zeros(1)))
        if self.problem_type != REGRESSION:
            answers = self.answers(self.logits(case._replace(spans=[(start, stop)])))
            explanation.is_answer = bool(answers[0, self.labels.index(label)])
        if not explanation.rests_on_rhythm and (moved := moved_ids(window, found)) is not None:
            explanation.moved = dict(zip(names, window.lead_beats(moved), strict=True))
        return explanation

    @property
    def scale(self) -> str:
        if self.problem_type != REGRESSION:
            return LOG_ODDS
        return LOG_HAZARD if is_survival(self.model.config) else VALUE

    def _intervals(self, ids: np.ndarray) -> np.ndarray:
        """The known ones between beats, in seconds."""
        return np.exp(bin_centres(self.table)[ids[np.isin(ids, self.table.field_ids["RR"][:-1])]])

    def _rhythm_words(self, found: Evidence, window: Window) -> str:
        own, reference = self._intervals(window.ids), self._intervals(window.reference_ids)
        if not len(own):
            return "which has no run of beats"
        sums = {kind: part.sum() for kind, part in found.rhythm.items()}
        side = np.sign(sum(sums.values()))
        chiefly = {
            TIMING: f"where the reference has a steady {60 / reference.mean():.0f}",
            VARIATION: "chiefly in how the waves change from beat to beat",
            BETWEEN: "chiefly in what lies between the beats",
        }[max(sums, key=lambda kind: side * sums[kind])]
        shortest, longest = np.round(1000 * np.array([own.min(), own.max()]), -1)
        return f"about {60 / own.mean():.0f} a minute with intervals of {shortest:.0f} to {longest:.0f} ms, {chiefly}"


def _lead_name(lead: Lead, names: Sequence[str]) -> str:
    """The standard name, or else the recording's own. A second lead of one name is numbered."""
    name, own = LEADS[lead.token], [name for name in names if lead_token(name) == lead.token]
    if name == "?" and len(set(own)) == len(own) > lead.repeat:
        return f"lead {own[lead.repeat]}" if own[lead.repeat].isdecimal() else own[lead.repeat]
    return f"{name} ({lead.repeat + 1})" if lead.repeat else name


@cache
def _segmenter() -> Any:
    return load_pipeline(DELINEATION, DEFAULT_MODELS[DELINEATION])


def _find_edges(beats: np.ndarray, rr: float) -> Edges:
    """Of `(leads, POINTS)`, as a twelve-lead analysis finds them. One that is not found is where it usually lies."""
    usual = Edges(rr=rr)
    if not len(beats):
        return usual
    before, after = map(samples, _MEASURED_SECONDS)
    signal = CubicSpline(TIMES, beats.T, extrapolate=False)(np.arange(-before, after) / MEASURING_RATE)
    at = find_boundaries(MedianBeat(signal, before, signal[None], rr), range(len(beats)), _segmenter())
    found = np.array([at.qrs_on, at.qrs_off, at.t_off, rr])
    return Edges(*np.where(np.isnan(found), usual, found).tolist())


def _strip(case: Case, start: int, stop: int, of_groups: np.ndarray) -> Strip | None:
    """For the ids from `start` to `stop`. `of_groups` has the evidence of their groups, and of the special tokens."""
    source, tokens = case.source, case.tokens
    if source is None or tokens is None or tokens.group_spans is None:
        return None
    spans, evidence = tokens.group_spans[slice(*tokens.cuts().searchsorted([start, stop]))], of_groups[1:-1]
    timed = spans[:, 1] > spans[:, 0]
    if not timed.any():
        return None
    shares = evidence[timed] + evidence[~timed].sum() / timed.sum()  # a template beat is about all the beats
    edges, rate = np.append(spans[timed, 0], spans[timed, 1][-1]), source.sampling_rate
    if isinstance(source, BeatTimes):
        inside = (source.peaks[1:] >= edges[0]) & (source.peaks[1:] < edges[-1])
        intervals = 1000 * np.diff(source.peaks)[inside] / rate
        return Strip(edges / rate, shares, source.peaks[1:][inside] / rate, intervals, None)
    live = varying_columns(source)
    column = next(column for column in preferred_order(source.leads) if column in live)
    values = np.array(source.signal[edges[0] : edges[-1], column], float)
    return Strip(edges / rate, shares, (edges[0] + np.arange(len(values))) / rate, values, source.leads[column])
