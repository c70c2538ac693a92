"""Run benchmarks, save their tables in `benchmarks/results`, and write them into the docs."""

import argparse
import warnings
from importlib import import_module

from ecg_lm import EcgWarning

from .tables import save_table, update_docs

# A benchmark's name, and the module that holds the function of that name.
BENCHMARKS = {
    "peaks": "peaks",
    "beats": "beats",
    "rebuilding": "base",
    "base": "base",
    "episodes": "episodes",
    "elp_beats": "elp",
    "elp_challenge": "elp",
    "elp_tokens": "elp",
    "elp_af": "elp",
    "challenge": "rhythm",
    "holter_af": "rhythm",
    "timing_af": "rhythm",
    "diagnosis": "twelve_leads",
    "autoencoder": "twelve_leads",
    "smote": "twelve_leads",
    "measurements": "cart",
    "electrodes": "cart",
    "statements": "statements",
    "statements_chapman": "statements",
    "transfer": "transfer",
    "nine_rhythms": "nine_rhythms",
    "ludb": "waves",
    "paper_segmenter": "paper_segmenter",
    "cardiologist": "waves",
    "p_in_af": "waves",
    "segmented_tokens": "segmented_tokens",
    "perplexity": "language",
    "pretraining": "language",
    "bpe": "language",
    "summaries": "summaries",
    "hrv": "analysis",
    "analyze_day": "analysis",
    "analyze_long": "analysis",
    "analyze_folder": "analysis",
    "live": "live",
    "af_onset": "af_onset",
    "translation": "translation",
    "finetune_age": "finetuning",
    "finetune_waves": "finetuning",
    "finetune_episodes": "finetuning",
    "finetune_cost": "finetuning",
    "peers": "peers",
    "speed": "speed",
    "scaling": "scaling",
    "reading": "reading",
}

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help=f"{', '.join(BENCHMARKS)}; none only rewrites the docs")
names = parser.parse_args().names
if unknown := set(names) - set(BENCHMARKS):
    parser.error(f"unknown benchmark {', '.join(unknown)}; choose from {', '.join(BENCHMARKS)}")
warnings.simplefilter("ignore", EcgWarning)
for name in names:
    for table in getattr(import_module(f"benchmarks.{BENCHMARKS[name]}"), name)():
        print(save_table(table, f"python -m benchmarks {name}"), flush=True)
update_docs()
