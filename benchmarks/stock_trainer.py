"""transformers' own `Trainer` at its usual settings, beside `finetune`."""

import tempfile
from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np
from datasets import Dataset
from transformers import AutoModelForSequenceClassification, PrinterCallback, Trainer, TrainingArguments, set_seed

from ecg_lm import Recording, pretrained
from ecg_lm.data import load_database
from ecg_lm.finetuning import finetune
from ecg_lm.finetuning.records import DEFAULT_BASE
from ecg_lm.io.read import as_recording
from ecg_lm.models.loading import load_tokenizer
from ecg_lm.training.metrics import auroc, mean_of

from .tables import Table
from .transfer import task_mean
from .transfer_tasks import DEVELOPMENT, FOLDS, cases, sides

_SETTINGS = {"2e-5, 3 epochs": (2e-5, 3), "5e-5, 3 epochs": (5e-5, 3)}


def trained_logits(
    ids: Sequence[list[int]], labels: np.ndarray, test: np.ndarray, rate: float, epochs: int
) -> np.ndarray:
    """Of the rows in `test`, after training on all the others in batches of 8."""
    set_seed(0)
    outputs = 1 if labels.dtype.kind == "f" else 2
    model = AutoModelForSequenceClassification.from_pretrained(pretrained(DEFAULT_BASE), num_labels=outputs)
    rows = [{"input_ids": own, "labels": label} for own, label in zip(ids, labels.tolist(), strict=True)]
    with tempfile.TemporaryDirectory() as folder:
        quiet = {"save_strategy": "no", "report_to": "none", "disable_tqdm": True, "dataloader_pin_memory": False}
        arguments = TrainingArguments(folder, learning_rate=rate, num_train_epochs=epochs, **quiet)
        train = [rows[i] for i in np.setdiff1d(range(len(rows)), test)]
        trainer = Trainer(model, arguments, train_dataset=train, processing_class=load_tokenizer(DEFAULT_BASE))
        trainer.remove_callback(PrinterCallback)
        trainer.train()
        return trainer.predict([rows[i] for i in test]).predictions


def _ids(recordings: Sequence[Recording]) -> list[list[int]]:
    return load_tokenizer(DEFAULT_BASE)(recordings)["input_ids"]


def task_auroc(task: str, rate: float, epochs: int) -> float:
    data = cases(task)
    ids, areas = _ids(data.recordings), []
    for seed in range(FOLDS):
        test = sides(data, seed, 1.0)["test"]
        logits = trained_logits(ids, data.labels, test, rate, epochs)
        areas.append(auroc(data.labels[test], logits[:, 1] - logits[:, 0]))
    return mean_of(areas) or 0.0


@cache
def _ages() -> Dataset:
    """Every third record tests."""
    data = load_database("chapman", split="all").filter(lambda age: age > 0, input_columns="age")
    data = data.select_columns(["array", "sampling_rate", "leads", "patient", "age"])
    return data.add_column("split", ["train" if i % 3 else "test" for i in range(len(data))])


def age_error(rate: float, epochs: int) -> float:
    ages = np.array(_ages()["age"], float)
    test = np.arange(0, len(ages), 3)
    predicted = trained_logits(_ids(list(map(as_recording, _ages()))), ages, test, rate, epochs)
    return float(np.abs(predicted[:, 0] - ages[test]).mean())


def stock_trainer() -> Iterator[Table]:
    with tempfile.TemporaryDirectory() as folder:
        age = finetune(_ages(), folder, task="regression", label_column="age")["test"]
    area = np.mean([task_mean(task, "finetune", "all") for task in DEVELOPMENT])
    rows = [{"Training": "`finetune`", "Mean AUROC": area, "Age, mean error in years": f"{age['mae']:.1f}"}]
    for name, settings in _SETTINGS.items():
        area = np.mean([task_auroc(task, *settings) for task in DEVELOPMENT])
        rows.append(
            {
                "Training": f"`Trainer`, {name}",
                "Mean AUROC": area,
                "Age, mean error in years": f"{age_error(*settings):.1f}",
            }
        )
    method = (
        f"From `{DEFAULT_BASE}`, in batches of 8. The AUROC is the mean over the transfer benchmark's development "
        "tasks and folds. Age is scored on a third of Chapman's records, where guessing the mean is "
        f"{age['mean_guess_mae']:.1f} years off."
    )
    yield Table("stock-trainer", method, rows)
