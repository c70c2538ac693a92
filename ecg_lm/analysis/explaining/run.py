"""`explain`: a recording or a cohort is read as the classification pipeline reads it, and explained."""

import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, islice, repeat
from operator import call
from pathlib import Path
from typing import Any

from tqdm.auto import tqdm

from ...errors import EcgError, EcgWarning, check_choice
from ...io.leads import LeadChoice
from ...io.memory import iter_batch
from ...io.recording import BeatTimes, Recording, RecordingLike
from ...jobs.corpus import Corpus, Name
from ...models.loading import load_config
from ...pipelines import CLASSIFICATION, DEFAULT_MODELS, load_pipeline
from ...pipelines.classification import EcgClassificationPipeline, classifier_spans
from ...pipelines.inputs import (
    BEAT_TIMES,
    leads_read,
    length_of,
    varying_columns,
    warn_if_implausible,
    warn_of,
)
from ...storage import PathLike
from ...tokenization.batching import Attempt
from .explainer import Case, Explainer
from .explanation import Explanation, mean_explanation

Covariates = Mapping[str, object]
Member = tuple[Name, Callable[[], Any]]  # a recording's name, and what gives it

_LABEL_SAMPLE = 32  # a cohort's first recordings, by which its label is chosen if none is given


def read_case(pipeline: EcgClassificationPipeline, recording: Any, **options: Any) -> Case:
    """Open, examine and tokenize a recording just as the pipeline does, with its `options`."""
    inputs, config = pipeline.preprocess(recording, **options), pipeline.model.config
    source = inputs["recording"]
    if isinstance(source, Recording) and not varying_columns(source):
        raise EcgError("The recording is flat or missing, so there is no answer to explain. Check its leads.")
    (inputs,) = pipeline.tokenized([inputs])
    tokens = inputs["tokens"]
    if isinstance(source, Recording) and getattr(config, "trained_on", None) == [BEAT_TIMES]:
        times = BeatTimes(tokens.peaks, source.sampling_rate, length_of(source))
        tokens = pipeline.encode(inputs | {"recording": times})
    spans = classifier_spans(tokens, length_of(source), source.sampling_rate, config)
    if not spans:
        raise EcgError("No beats were found, so there is no answer to explain. Check the sampling rate and the leads.")
    warn_of(inputs["notes"])
    if len(tokens.peaks):
        warn_if_implausible(tokens, source)
    return Case(tokens.ids, spans, leads_read(source, pipeline.tokenizer), inputs["covariates"], source, tokens)


def _members(recordings: Any, reading: Mapping[str, Any]) -> Iterator[Member]:
    """Of files, folders, stacks and batches. A file is left for the pipeline to open, which knows the model."""
    batch = iter_batch(recordings, reading.get("leads"))
    for number, item in enumerate([recordings] if batch is None else batch, 1):
        if not isinstance(item, str | os.PathLike):
            yield Name(f"Recording {number}"), partial(_itself, item)
            continue
        corpus = Corpus([item], reading.get("sampling_rate"), reading.get("lead"), reading.get("unit"))
        for index, name in enumerate(corpus.names):
            yield name, partial(Path, name.file) if name.record is None else partial(corpus.__getitem__, index)


def _itself(item: Any) -> Any:
    return item


def explain(
    recording: RecordingLike | BeatTimes | Iterable[RecordingLike | BeatTimes],
    model: PathLike | EcgClassificationPipeline = DEFAULT_MODELS[CLASSIFICATION],
    label: str | None = None,
    *,
    sampling_rate: float | None = None,
    lead: LeadChoice = None,
    leads: Sequence[str] | None = None,
    unit: str | None = None,
    covariates: Covariates | Sequence[Covariates] | None = None,
) -> Explanation:
    """Which leads and waves made a model's score, as against a normal beat in a steady rhythm.

    Args:
        recording: Whatever the model's pipeline takes. A folder, a stacked array or a batch gives the mean over its
            recordings; one of them that cannot be used is left out, with a warning.
        model: A model of whole recordings on `wave-v2`: a shipped name, a folder, a Hub id, or its loaded pipeline.
        label: The class or value to explain. The default is the model's most unusual answer, or its first value.
        sampling_rate: In Hz, for recordings that state none.
        lead: The leads to read, as in `"I,II,V2"`. The default is every lead that the model reads.
        leads: The names of an array's leads.
        unit: What the values are: mV, uV, V, or none to go on without their size.
        covariates: For a model that reads some, such as `{"age": 63}`; or a list, with those of each recording.

    Raises:
        EcgError: For an unknown label, a model that cannot be explained, or a recording that gets no answer.
    """
    pipeline = model if isinstance(model, EcgClassificationPipeline) else _load(model)
    explainer = Explainer(pipeline.model, pipeline.tokenizer, pipeline.problem_type)
    if label is not None:
        label = str(label)  # a table's classes may be numbers
        check_choice("label", label, explainer.labels)
    reading = {"sampling_rate": sampling_rate, "lead": lead, "leads": leads, "unit": unit}
    members = _members(recording, reading)
    first = list(islice(members, 2))
    if not first:
        raise EcgError("The batch is empty. Give at least one recording.")
    each = _with_covariates(chain(first, members), covariates)

    def read(opener: Callable[[], Any], given: Covariates | None) -> Case:
        return read_case(pipeline, opener(), covariates=given, **reading)

    if len(first) == 1:
        (((_, opener), given),) = each
        case = read(opener, given)
        return explainer(case, label or explainer.telling_label([case]))
    return _explain_cohort(explainer, ((name, partial(read, opener, given)) for (name, opener), given in each), label)


def _load(model: PathLike) -> EcgClassificationPipeline:
    kinds = load_config(model).architectures
    if kinds and not kinds[0].endswith("ForSequenceClassification"):
        raise EcgError(
            f"{model} cannot be explained, since it gives no one answer for a whole recording. Give `statements`, or "
            "a model that was fine-tuned for the classes, values or survival of recordings."
        )
    return load_pipeline(CLASSIFICATION, model)


def _with_covariates(
    members: Iterable[Member], covariates: Covariates | Sequence[Covariates] | None
) -> Iterable[tuple[Member, Covariates | None]]:
    if covariates is None or isinstance(covariates, Mapping):
        return zip(members, repeat(covariates))
    listed = list(members)
    if len(listed) != len(covariates):
        raise EcgError(f"There are {len(listed)} recordings but {len(covariates)} sets of covariates. Give one each.")
    return zip(listed, covariates, strict=True)


def _explain_cohort(
    explainer: Explainer, readers: Iterable[tuple[Name, Callable[[], Case]]], label: str | None
) -> Explanation:
    left_out: list[str] = []

    def usable() -> Iterator[Case]:
        for name, read in tqdm(readers, "explaining", unit="recording", leave=False, disable=None, delay=2):
            case, notes, failure = Attempt(read).then(call)
            if failure:
                left_out.append(name.before(str(failure)))
                notes += (f"{failure} It is left out.",)
            for note in notes:
                warnings.warn(name.before(note), EcgWarning, stacklevel=2)
            if case:
                yield case._replace(source=None, tokens=None)  # a mean has no strip, and signals take memory

    cases = usable()
    sample = list(islice(cases, _LABEL_SAMPLE))
    if not sample:
        raise EcgError(f"No recording could be used. {left_out[0]}")
    label = label or explainer.telling_label(sample)
    mean = mean_explanation(explainer(case, label, in_full=False) for case in chain(sample, cases))
    return replace(mean, left_out=left_out)
