"""Train with the stock `transformers.Trainer` on a folder of recordings with a labels.csv (file, label, patient).

Usage: python examples/stock_trainer.py FOLDER OUTPUT
"""

import sys
from pathlib import Path

import pandas as pd
from datasets import Dataset
from sklearn.model_selection import GroupShuffleSplit
from transformers import AutoModelForSequenceClassification, AutoTokenizer, Trainer, TrainingArguments

import ecg_lm

folder, output = sys.argv[1:]
table = pd.read_csv(Path(folder, "labels.csv"))
names = sorted(set(table["label"]))

path = ecg_lm.pretrained("base-v2")
tokenizer = AutoTokenizer.from_pretrained(path)
labels = {"id2label": dict(enumerate(names)), "label2id": {name: i for i, name in enumerate(names)}}
model = AutoModelForSequenceClassification.from_pretrained(path, **labels)

data = Dataset.from_pandas(table).map(
    lambda row: {**tokenizer(ecg_lm.read_recording(Path(folder, row["file"]))), "labels": names.index(row["label"])},
    remove_columns=list(table.columns),
)
train, test = next(GroupShuffleSplit(test_size=0.25, random_state=0).split(table, groups=table["patient"]))

trainer = Trainer(
    model,
    TrainingArguments(output, num_train_epochs=5, save_strategy="no", report_to="none"),
    train_dataset=data.select(train),
    processing_class=tokenizer,
    compute_metrics=lambda p: {"accuracy": float((p.predictions.argmax(-1) == p.label_ids).mean())},
)
trainer.train()
trainer.save_model()
print(f"Accuracy on unseen patients: {trainer.evaluate(data.select(test))['eval_accuracy']:.3f}")
