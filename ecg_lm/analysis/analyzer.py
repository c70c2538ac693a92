"""Running the checkpoints over a recording."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from operator import attrgetter
from pathlib import Path
from threading import Lock
from typing import Any, NamedTuple

import numpy as np
from transformers import AutoModelForCausalLM

from ..errors import EcgError
from ..io.leads import STANDARD_LEADS, LeadChoice, canonical_lead
from ..io.read import as_source
from ..io.recording import BeatTimes, Recording, RecordingLike, Source, with_age
from ..io.units import NO_SIZE, with_unit
from ..models.loading import load_pair
from ..pipelines import BEATS, CLASSIFICATION, DELINEATION, EPISODES, load_pipeline
from ..pipelines.inputs import warn_if_implausible, warn_of
from ..signal.electrodes import has_standard_leads
from ..signal.faults import Examined, examine
from ..signal.millivolts import quick_unit_doubt
from ..signal.quality import LeadState
from ..storage import PathLike
from ..tokenization.batching import Calls, Steps, run_calls
from .agreement import agree, opinion_of
from .detection import Detection, Models, clearest_first
from .events import EPISODE_NAMES, GRAVE
from .result import Analysis
from .rhythm import FEWEST_BEATS, RHYTHMS, rhythm_timeline
from .twelve_leads import Request, TwelveLeads, read_each

SURPRISE_MODEL = "lm-causal-v2"  # the causal language model behind `Analysis.surprise`
_LOADING = Lock()  # transformers patches torch while it loads a model, so threads take turns


class Opened(NamedTuple):
    """What `check` takes, and the file that it was read from, if any."""

    source: Source
    max_bpm: float | None
    whole: Recording | None
    path: Path | None


class Checked(NamedTuple):
    """A recording whose faults are known.

    Attributes:
        source: What the beats are looked for in: screened, and without its size if the unit is in doubt.
        max_bpm: The fastest rate to expect, for a small animal.
        twelve: The standard leads, if there are any, with their faults.
        notes: What is wrong, and what is withheld for it.
        path: The file that it was read from, if any.
    """

    source: Source
    max_bpm: float | None
    twelve: Examined | None = None
    notes: Sequence[str] = ()
    path: Path | None = None


class Read(NamedTuple):
    """What the models made of a recording."""

    checked: Checked
    found: Detection
    twelve: TwelveLeads | None


def _is_part_of_twelve(recording: Recording) -> bool:
    return canonical_lead(recording.leads[0]) in STANDARD_LEADS and not has_standard_leads(recording)


def check(source: Source, max_bpm: float | None, whole: Recording | None = None) -> Checked:
    """Find a recording's faults, and warn of them. `whole` is a twelve-lead recording of which it is a part."""
    if isinstance(source, BeatTimes):
        return Checked(source, max_bpm)
    examined = examine(source, max_bpm)
    twelve = examined if whole is None else examine(whole, max_bpm)
    standard = has_standard_leads(twelve.recording)
    doubt = quick_unit_doubt(twelve.recording)
    notes = list(dict.fromkeys([*examined.notes, *twelve.notes, *filter(None, [doubt])]))
    warn_of(notes)
    used = with_unit(examined.recording, NO_SIZE) if doubt else examined.recording
    return Checked(used, max_bpm, twelve if standard else None, notes)


def _checked(opened: Opened) -> Checked:
    return check(opened.source, opened.max_bpm, opened.whole)._replace(path=opened.path)


class Analyzer:
    """Call it on a recording or on beat times to get an `Analysis`. Each model is loaded once, when first needed.

    Args:
        beats: A beat classifier.
        rhythm: A rhythm classifier, to name the rhythm and, if it knows `af`, to find those episodes.
        episodes: An episode model. The shipped one still looks for the kinds that this one does not know.
        max_bpm: For small animals, the fastest rate to expect, up to 900 a minute.
    """

    def __init__(
        self,
        beats: PathLike = "beats-v2",
        rhythm: PathLike | None = None,
        *,
        episodes: PathLike = "episodes",
        max_bpm: float | None = None,
    ) -> None:
        self.max_bpm = max_bpm
        self._names = [os.fspath(name) for name in (beats, episodes, rhythm) if name is not None]
        self.beats = load_pipeline(BEATS, beats)
        self.episodes = load_pipeline(EPISODES, episodes)
        finders = [self.episodes]
        if not set(EPISODE_NAMES) <= set(self.episodes.labels):
            finders.insert(0, load_pipeline(EPISODES, "episodes"))
            self._names.append("episodes")
        namer = None if rhythm is None else load_pipeline(CLASSIFICATION, rhythm)
        if namer is not None and not hasattr(namer.tokenizer, "fields"):
            raise EcgError(f"{rhythm} does not read wave tokens. Give a checkpoint made like `rhythm`.")
        self.models = Models(self.beats, finders, namer)

    def names(self, waves: bool = False, statements: bool = False) -> list[str]:
        """The models that find beats and episodes, with those for the waves and the statements if they ran too."""
        return self._names + ["waves"] * waves + ["statements"] * statements

    @cached_property
    def delineation(self) -> Any:
        with _LOADING:
            return load_pipeline(DELINEATION, "waves")

    @cached_property
    def statements(self) -> Any:
        with _LOADING:
            return load_pipeline(CLASSIFICATION, "statements")

    @cached_property
    def language_model(self) -> tuple[Any, Any]:
        return load_pair(SURPRISE_MODEL, AutoModelForCausalLM)

    def __call__(
        self,
        recording: RecordingLike | BeatTimes | Iterable[RecordingLike | BeatTimes],
        sampling_rate: float | None = None,
        lead: LeadChoice = None,
        *,
        leads: Sequence[str] | None = None,
        max_bpm: float | None = None,
        unit: str | None = None,
        age: float | None = None,
        batch_size: int | None = None,
    ) -> Any:
        """An `Analysis` of one recording, a list for a batch, and an iterator for a generator or a data set.

        It takes what the pipelines take. Every ECG lead is used, unless `lead` keeps some. `leads` names an array's.
        `unit` says what the values are: mV, uV, V or none. While it is in doubt, what it could change is withheld.
        `age`, in years, goes before any that the source gives. Under 16, what rests on adult limits is withheld.
        One of a batch that cannot be used is named in a warning, and has None for its analysis.
        """
        options = {"sampling_rate": sampling_rate, "leads": leads, "lead": lead, "max_bpm": max_bpm, "unit": unit}
        return run_calls(self.steps, Calls.of(recording, options | {"age": age}), "analysing", batch_size)

    @property
    def steps(self) -> Steps:
        return Steps(self._open, _checked, self._run_batch, self._finish, attrgetter("source"))

    def _open(
        self,
        source: object,
        sampling_rate: float | None = None,
        leads: Sequence[str] | None = None,
        lead: LeadChoice = None,
        max_bpm: float | None = None,
        unit: str | None = None,
        age: float | None = None,
    ) -> Opened:
        opened = with_age(as_source(source, sampling_rate, leads, lead, unit, lazy=True), age)
        whole = None
        if lead is not None and isinstance(opened, Recording) and _is_part_of_twelve(opened):
            others = with_age(as_source(source, sampling_rate, leads, None, unit, lazy=True), age)
            whole = others if isinstance(others, Recording) and has_standard_leads(others) else None
        path = Path(source) if isinstance(source, str | os.PathLike) else None
        return Opened(opened, self.max_bpm if max_bpm is None else max_bpm, whole, path)

    def _run_batch(self, batch: Sequence[Checked]) -> list[Read]:
        pairs = list(zip(batch, self.models.detect([(each.source, each.max_bpm) for each in batch]), strict=True))
        requests = [self._request(checked, checked.twelve, found) for checked, found in pairs if checked.twelve]
        twelves = iter(read_each(requests, self.delineation, self.statements) if requests else ())
        return [Read(checked, found, next(twelves) if checked.twelve else None) for checked, found in pairs]

    def _request(self, checked: Checked, twelve: Examined, found: Detection) -> Request:
        """The beat model's tokens serve the statements too, if they are of these very leads at a human pace."""
        as_detected = twelve.recording is checked.source and checked.max_bpm is None
        vocabularies = {each.tokenizer.vocabulary.fingerprint for each in (self.beats, self.statements)}
        every_lead = not getattr(self.beats.model.config, "leads", None)
        tokens = found.tokens if as_detected and len(vocabularies) == 1 and every_lead else None
        return Request(twelve.recording, found.events.peaks, tokens, twelve.electrodes, checked.max_bpm)

    def _finish(self, read: Read) -> Analysis:
        checked, found, twelve = read
        source, max_bpm, notes = checked.source, checked.max_bpm, list(checked.notes)
        if isinstance(source, BeatTimes):
            warn_if_implausible(found.tokens, source, max_bpm)
            gap = np.broadcast_to(np.float32("nan"), (source.length, 1))  # which takes no memory
            blank = Recording(gap, source.sampling_rate, [""], None, source.start_time)
            return self._analysis(checked, blank, found)

        quality = found.quality
        assert quality is not None
        clearest = source.select(clearest_first(source.leads, quality.score)[0])
        if not len(found.events.spans(*(GRAVE if len(found.tokens.peaks) < FEWEST_BEATS else ["vf"]))):
            warn_if_implausible(found.tokens, clearest, max_bpm)
        if twelve:
            notes += [note for note in twelve.notes if note not in checked.notes]
            warn_of(notes[len(checked.notes) :])
            shipped = len(self.models.episodes) == 1 and self.models.rhythm is None and max_bpm is None
            if shipped and found.scores and (opinion := opinion_of(twelve, found.events)):
                found = found.read_from(found.scores.with_opinion(opinion))
            twelve = agree(twelve, found.events, found.probabilities)
        live = np.flatnonzero((quality.state != LeadState.OFF).any(axis=0)).tolist() or list(range(len(source.leads)))
        return replace(
            self._analysis(checked, clearest, found),
            diagnosis=twelve.diagnosis if twelve else None,
            used=[source.select(column) for column in live],
            clarity=quality.score[:, live],
            twelve_leads=twelve,
            notes=notes,
        )

    def _analysis(self, checked: Checked, lead: Recording, found: Detection) -> Analysis:
        return Analysis(
            lead,
            found.tokens,
            self.beats.labels,
            found.probabilities,
            list(RHYTHMS) if self.models.rhythm is None else self.models.rhythm.labels,
            rhythm_timeline(found.events) if found.timeline is None else found.timeline,
            None,
            self,
            detected=found.events,
            max_bpm=checked.max_bpm,
            source=checked.source,
            path=checked.path,
        )
