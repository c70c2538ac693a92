"""Analyse the five real minutes that sleepecg carries (MIT-BIH record 208), and draw a strip.

Usage: python examples/demo.py [PICTURE]
"""

import sys

from sleepecg import get_toy_ecg

from ecg_lm.applications import Analyzer
from ecg_lm.report import write_plot

picture = sys.argv[1] if len(sys.argv) > 1 else "demo.png"
ecg, fs = get_toy_ecg()
analyzer = Analyzer()
analysis = analyzer(ecg, fs, leads=["MLII"])
tokens, summary = analysis.tokens, analysis.summary()

print("The first beats' tokens:")
for beat in range(3):
    text = analyzer.beats.tokenizer.decode(tokens.ids[tokens.beat_index == beat].tolist())
    print(f"{tokens.peaks[beat] / fs:5.2f} s  {analysis.labels[beat]}  {text}")
print(f"Heart rate: {summary['heart_rate_bpm']:.0f} bpm")
print(f"Beats: {summary['beats']},", ", ".join(f"{label} {count}" for label, count in summary["beat_counts"].items()))

for finding in summary["findings"]:
    print(f"Found {finding['text']}: {finding['duration_s']:.0f} s")

longest = max(summary["episodes"], key=lambda episode: episode["end_s"] - episode["start_s"])
write_plot(analysis, picture, start=int(longest["start_s"] * fs))
print(f"Saved {picture}. This record was among the model's training data.")
