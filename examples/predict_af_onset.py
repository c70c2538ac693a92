"""Train the AF onset model on afpdb and afdb, score it on unseen patients, and apply it to a recording.

Usage: python examples/predict_af_onset.py OUTPUT [--overwrite], with the databases in ECG_LM_DATA
"""

import sys

from sleepecg import get_toy_ecg
from transformers import pipeline

from ecg_lm.recipes import af_onset

output = sys.argv[1]
af_onset.train(output, epochs=1, overwrite="--overwrite" in sys.argv[2:])
print(af_onset.evaluate(output))

ecg, fs = get_toy_ecg()
print(pipeline("ecg-classification", model=output)({"array": ecg, "sampling_rate": fs}))
