"""A chat model that reads an ECG as soft tokens, as examples/text_model.py trains it, beside `statements`."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from datasets import Dataset, DatasetDict
from safetensors.torch import load_file
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import balanced_accuracy_score

from ecg_lm.data import load_database
from ecg_lm.io.read import as_recording
from ecg_lm.pipelines import CLASSIFICATION, load_pipeline
from examples.text_model import QUESTIONS, TRAINING_CASES, EcgChat, Example, Whitening, make_examples, train

from .common import cached, remembered
from .intervals import with_interval
from .tables import Table

TEXT_MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"
_TEST_CASES = 150  # for each question and answer


def _column(examples: Sequence[Example], name: str) -> np.ndarray:
    return np.array([example[name] for example in examples])


def balanced_accuracy(right: np.ndarray, cells: np.ndarray, weights: np.ndarray) -> float:
    """The mean over `cells`, each a question with one true answer, of the weighted share that is `right`."""
    return float(np.mean([np.average(right[cells == cell], weights=weights[cells == cell]) for cell in set(cells)]))


def _chat_says(training: Sequence[Example], tested: Sequence[Example]) -> np.ndarray:
    folder = cached("text-model", lambda folder: train(TEXT_MODEL, training, str(folder)))
    model = EcgChat(TEXT_MODEL, training)
    model.load_state_dict(load_file(f"{folder}/learned.safetensors"), strict=False)
    return np.array(model.answer(tested)) == "Yes"


def _shuffled(said: np.ndarray, questions: np.ndarray) -> np.ndarray:
    """An answer depends on its question and recording alone, so to shuffle a question's recordings shuffles these."""
    rng, shuffled = np.random.default_rng(0), said.copy()
    for question in QUESTIONS.values():
        shuffled[questions == question] = rng.permutation(said[questions == question])
    return shuffled


def _probe_says(training: Sequence[Example], tested: Sequence[Example]) -> np.ndarray:
    """A logistic regression for each question, on what the projector reads of the pooled state."""
    known, new = (torch.stack([example["pooled"] for example in side]) for side in (training, tested))
    whiten, said = Whitening(known), np.zeros(len(tested), bool)
    for question in QUESTIONS.values():
        taught, asked = (_column(side, "question") == question for side in (training, tested))
        probe = LogisticRegression(C=3).fit(whiten(known[taught]).numpy(), _column(training, "answer")[taught])
        said[asked] = probe.predict(whiten(new[asked]).numpy()) == "Yes"
    return said


def _statements_says(ptbxl: DatasetDict, tested: Sequence[Example]) -> np.ndarray:
    """Yes where the probability is over the statement's prevalence, the best threshold for balanced accuracy."""
    stated = ptbxl["train"].with_format(None)["statements"][:]
    prevalence = {code: np.mean([code in codes for codes in stated]) for code in QUESTIONS}
    pipeline = load_pipeline(CLASSIFICATION, "statements")
    found = {}
    for row in {example["row"] for example in tested}:
        scores = {entry["label"]: entry["score"] for entry in pipeline(as_recording(ptbxl["test"][row]))}
        found[row] = {question: scores.get(code, 0) > prevalence[code] for code, question in QUESTIONS.items()}
    return np.array([found[example["row"]][example["question"]] for example in tested])


def _rows(said: dict[str, np.ndarray], tested: Sequence[Example], records: Dataset) -> list[dict[str, str]]:
    questions, truth = _column(tested, "question"), _column(tested, "answer") == "Yes"
    patients = np.array(records.with_format(None)["patient"][:])[_column(tested, "row")]
    cells = 2 * np.unique(questions, return_inverse=True)[1] + truth

    def mean(right: np.ndarray) -> str:
        return with_interval(lambda weights: balanced_accuracy(right, cells, weights), patients)

    rows = [{"Question": "Mean of the twelve"} | {name: mean(own == truth) for name, own in said.items()}]
    for question in QUESTIONS.values():
        asked = questions == question
        scores = {name: f"{balanced_accuracy_score(truth[asked], own[asked]):.2f}" for name, own in said.items()}
        rows.append({"Question": question} | scores)
    return rows


def text_model() -> Iterator[Table]:
    ptbxl = load_database("ptbxl")
    training, tested = make_examples(ptbxl["train"], TRAINING_CASES), make_examples(ptbxl["test"], _TEST_CASES)
    chat = remembered("text-model-answers", lambda: _chat_says(training, tested))
    said = {
        "Text model": chat,
        "Recordings shuffled": _shuffled(chat, _column(tested, "question")),
        "Linear probe": _probe_says(training, tested),
        "`statements`": _statements_says(ptbxl, tested),
    }
    method = (
        f"Balanced accuracy on {len(tested):,} model-labelled questions about {len(set(_column(tested, 'row'))):,} "
        f"records of PTB-XL's fold 10, up to {_TEST_CASES} for each question and answer. `{TEXT_MODEL}` saw "
        f"{len(training):,} questions from folds 1 to 8 once, with settings chosen on fold 9. The probe is a logistic "
        "regression on the same examples and pooled states."
    )
    yield Table("text-model", method, _rows(said, tested, ptbxl["test"]))
