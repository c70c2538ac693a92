"""Whether explanations are true: planted changes, known territories, and replacing the waves that they name."""

import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ecg_lm.analysis.explaining.attribution import Window
from ecg_lm.analysis.explaining.explainer import Case, Explainer
from ecg_lm.analysis.explaining.explanation import RHYTHM, WAVE_NAMES, Explanation
from ecg_lm.analysis.explaining.run import explain, read_case
from ecg_lm.analysis.statements import SUPERCLASS_MEMBERS
from ecg_lm.data import load_database
from ecg_lm.finetuning import finetune
from ecg_lm.io.leads import STANDARD_LEADS
from ecg_lm.pipelines import CLASSIFICATION, load_pipeline
from ecg_lm.report import write_explanation
from ecg_lm.signal.peaks import detect_r_peaks
from ecg_lm.tokenization.encoding import with_special_tokens

from .intervals import pooled_share, with_interval
from .tables import Table

Part = tuple[str, str]  # a lead and a wave


class Plant(NamedTuple):
    lead: str
    wave: str
    millivolts: float


_PLANTS = (
    Plant("II", "P", 0.15),
    Plant("V1", "P", -0.15),
    Plant("aVF", "QRS", -0.6),
    Plant("V5", "QRS", 1.5),
    Plant("V2", "ST", 0.25),
    Plant("III", "ST", -0.2),
    Plant("V4", "T", -0.6),
    Plant("aVL", "T", 0.4),
)
# Each change is a raised cosine between two times, in seconds from the R peak at 60 a minute.
_PLANTED_TIMES = {"P": (-0.2, -0.08), "QRS": (-0.03, 0.03), "ST": (0.05, 0.19), "T": (0.18, 0.38)}
_TRAINED, _EXPLAINED = 300, 40  # records for each change

_REGIONS = {
    "inferior": ("II", "III", "aVF"),
    "lateral": ("I", "aVL", "aVR"),
    "V1 to V3": ("V1", "V2", "V3"),
    "V4 to V6": ("V4", "V5", "V6"),
}
_TERRITORIES = {"IMI": "inferior", "ASMI": "V1 to V3", "AFIB": RHYTHM}
_REPLACED_RECORDS, _REPLACED_WAVES, _RANDOM_DRAWS = 200, 3, 5
_TIMED = 30


def _loaded(model: str) -> tuple[Any, Explainer]:
    pipeline = load_pipeline(CLASSIFICATION, model)
    return pipeline, Explainer(pipeline.model, pipeline.tokenizer, pipeline.problem_type)


def _one_each(rows: Any, count: int) -> Any:
    """Records of so many patients, at random."""
    _, firsts = np.unique(rows.with_format(None)["patient"][:], return_index=True)
    return rows.select(np.random.default_rng(0).permutation(firsts)[:count])


def _unlikeness(explanation: Explanation) -> dict[Part, float]:
    """The baseline, which needs no model: each wave's RMS distance from the reference."""
    waves = explanation.edges.waves()
    return {
        (lead, wave): float(np.sqrt(np.mean((own.beat - own.reference)[waves == wave] ** 2)))
        for lead, own in explanation.leads.items()
        for wave in WAVE_NAMES
        if (waves == wave).any()
    }


def _highest(values: dict[Any, float], count: int = 1) -> list[Any]:
    return sorted(values, key=lambda key: -values[key])[:count]


def _contributions(explanation: Explanation) -> dict[Part, float]:
    return {(lead, wave): value for lead, wave, value in explanation.contributions.itertuples(index=False)}


def planted_row(row: Any, plant: Plant | None) -> dict[str, Any]:
    """A record for `finetune`, with a change in each of its beats or without."""
    signal, rate = np.array(row["array"]), row["sampling_rate"]
    if plant:
        peaks = detect_r_peaks(signal[:, 1], rate) / rate
        start, stop = _PLANTED_TIMES[plant.wave]
        if plant.wave == "T":  # which comes sooner in a faster rhythm, by Fridericia's rule
            start, stop = np.array([start, stop]) * np.cbrt(np.median(np.diff(peaks)))
        phase = (np.arange(len(signal)) / rate - peaks[:, None] - start) / (stop - start)
        signal[:, STANDARD_LEADS.index(plant.lead)] += plant.millivolts * (np.sin(np.pi * phase.clip(0, 1)) ** 2).sum(0)
    known = {name: row[name] for name in ("sampling_rate", "patient")}
    return known | {"array": signal, "leads": list(STANDARD_LEADS), "label": "planted" if plant else "plain"}


def _planted(split: str) -> Table:
    train, tested = _one_each(load_database("ptbxl", split="train"), _TRAINED), load_database("ptbxl", split=split)
    tested = _one_each(tested, _EXPLAINED * len(_PLANTS))
    results = {}
    for number, plant in enumerate(_PLANTS):
        with tempfile.TemporaryDirectory() as folder:
            finetune(pd.DataFrame(planted_row(row, plant if i % 2 else None) for i, row in enumerate(train)), folder)
            pipeline, explainer = _loaded(folder)
        found = []
        for row in tested.shard(len(_PLANTS), number):
            explanation = explainer(read_case(pipeline, planted_row(row, plant)), "planted", in_full=False)
            (top,), (unlike,) = _highest(_contributions(explanation)), _highest(_unlikeness(explanation))
            found.append([explanation.score > 0, top == plant[:2], top[0] == plant.lead, unlike == plant[:2]])
        results[f"{plant.wave} in {plant.lead}, {plant.millivolts:+g} mV"] = np.array(found)
    results["All"] = np.concatenate([*results.values()])
    columns = ("Model finds it", "Top lead and wave", "Top lead", "Baseline")
    rows = [
        {"Change": name}
        | {title: pooled_share(own, 1, np.arange(len(own)), ".0%") for title, own in zip(columns, found.T, strict=True)}
        for name, found in results.items()
    ]
    method = (
        f"For each change, `finetune` with its defaults gets {_TRAINED} records of PTB-XL's folds 1 to 8, half of them "
        f"changed. Then {_EXPLAINED} changed records of fold 10 are explained, each of another patient. The columns "
        "are the shares that the model scores above one half, whose top contribution is the planted lead and wave, "
        "and is in that lead. The baseline names the wave that is most unlike the reference; chance is 2%."
    )
    return Table("explain-planted", method, rows)


def _by_region(values: dict[Part, float]) -> dict[str, float]:
    sums = {name: sum(v for (lead, _), v in values.items() if lead in leads) for name, leads in _REGIONS.items()}
    return sums | {RHYTHM: sum(value for (_, wave), value in values.items() if wave == RHYTHM)}


def _territories(split: str) -> Table:
    pipeline, explainer = _loaded("statements")
    tested, rows = load_database("ptbxl", split=split), []
    stated = tested.with_format(None)["statements"][:]
    for label, region in _TERRITORIES.items():
        having, found = tested.select([i for i, codes in enumerate(stated) if label in codes]), []
        for row in having:
            case = read_case(pipeline, row)
            explanation = explainer(case, label, in_full=False)
            tops = [_highest(_by_region(values(explanation)))[0] for values in (_contributions, _unlikeness)]
            given = explainer.answers(explainer.logits(case))[0, explainer.labels.index(label)]
            found.append([given, *(top == region for top in tops)])
        (given, right, unlike), patients = np.array(found).T, np.array(having.with_format(None)["patient"][:])
        rows.append(
            {
                "Statement": label,
                "Region": region,
                "Records": len(having),
                "Top region": pooled_share(right, 1, patients, ".0%"),
                "Where the model states it": pooled_share(right & given, given, patients, ".0%"),
                "Baseline": pooled_share(unlike, 1, patients, ".0%") if region != RHYTHM else "",
            }
        )
    method = (
        "`statements` on every record of PTB-XL's fold 10 that is labelled with the statement. The regions are II, III "
        "and aVF; I, aVL and aVR; V1 to V3; V4 to V6; and the rhythm, so chance is 20%. The baseline names the region "
        "whose waves are most unlike the reference. Intervals are over patients."
    )
    return Table("explain-territories", method, rows)


def _fall(explainer: Explainer, case: Case, explanation: Explanation, parts: Sequence[Part]) -> float:
    """Of the log odds, when some waves of the template beat are the reference's and it is tokenized again."""
    window = Window(explainer.scorer(explanation.label), with_special_tokens(case.ids))
    beats = {name: own.beat.copy() for name, own in explanation.leads.items()}
    for lead, wave in parts:
        inside = explanation.edges.waves() == wave
        beats[lead][inside] = explanation.leads[lead].reference[inside]
    changed = window.coder.ids(np.array([*beats.values()])[window.lead_of_word], sized=True)
    touched = np.isin([*beats], [lead for lead, _ in parts])[window.lead_of_word]
    window.ids[window.value_positions[touched]] = changed[touched]
    logits = explainer.logits(case._replace(ids=window.ids[1:-1]))
    return explanation.score - float(logits[0, explainer.labels.index(explanation.label)])


def _replaced(split: str) -> Table:
    pipeline, explainer = _loaded("statements")
    abnormal = np.isin(explainer.labels, [c for name, own in SUPERCLASS_MEMBERS.items() if name != "NORM" for c in own])
    rng, found = np.random.default_rng(0), []
    for row in _one_each(load_database("ptbxl", split=split), 4 * _REPLACED_RECORDS):
        case = read_case(pipeline, row)
        logits = explainer.logits(case)
        if not (given := explainer.answers(logits)[0] & abnormal).any():
            continue
        explanation = explainer(case, explainer.labels[np.where(given, logits[0], -np.inf).argmax()], in_full=False)
        unlike, contributions = _unlikeness(explanation), _contributions(explanation)
        choices = [_highest(values, _REPLACED_WAVES) for values in ({p: contributions[p] for p in unlike}, unlike)]
        choices += [[tuple(p) for p in rng.choice([*unlike], _REPLACED_WAVES, False)] for _ in range(_RANDOM_DRAWS)]
        top, baseline, *random = (_fall(explainer, case, explanation, parts) for parts in choices)
        found.append([top, baseline, np.mean(random)])
        if len(found) == _REPLACED_RECORDS:
            break
    falls, patients = np.array(found).T, np.arange(len(found))

    def row_of(name: str, own: np.ndarray) -> dict[str, str]:
        fall = with_interval(lambda weights: weights @ own / weights.sum(), patients, ".2f")
        ratio = with_interval(lambda weights: weights @ own / (weights @ falls[2]), patients, ".1f")
        return {"Waves replaced": name, "Fall in log odds": fall, "Times that at random": ratio * (name != "At random")}

    names = ("The top contributions", "The most unlike the reference", "At random")
    method = (
        f"{len(found)} patients of PTB-XL's fold 10 to whom `statements` gives an abnormal diagnosis, of which the "
        f"likeliest is explained. {_REPLACED_WAVES} of the template beat's 48 waves are replaced with the reference's."
    )
    return Table("explain-replaced", method, list(map(row_of, names, falls)))


def explanations() -> Iterator[Table]:
    yield _territories("test")
    yield _replaced("test")


def planted() -> Iterator[Table]:
    yield _planted("test")


def explain_speed() -> Iterator[Table]:
    pipeline, seconds = load_pipeline(CLASSIFICATION, "statements"), []
    with tempfile.TemporaryDirectory() as folder:
        for row in _one_each(load_database("ptbxl", split="test"), _TIMED + 1):
            start = time.process_time()
            explanation = explain(row, pipeline)
            explained = time.process_time()
            write_explanation(explanation, Path(folder, "why.png"))
            seconds.append([explained - start, time.process_time() - start])
    names = ("Explained", "Explained and drawn")
    timed = zip(names, np.array(seconds[1:]).T, strict=True)  # the first also loads the segmenter
    rows = [{"One record": name, "Median, s": np.median(own), "Slowest, s": own.max()} for name, own in timed]
    yield Table("explain-speed", f"CPU time for each of {_TIMED} twelve-lead records, with `statements`.", rows, 2)
