"""Commands that make a signal from one file."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from ..errors import EcgError
from ..storage import write_text
from .options import (
    Commands,
    add_command,
    add_file,
    check_target,
    positive,
    read,
    seed,
)

CHANNELS = ("ppg", "abp")


def _write_signals(path: Path, rate: float, **signals: Any) -> None:
    """A CSV file that `read_recording` reads back."""
    import pandas as pd

    table = pd.DataFrame(signals)
    table.insert(0, "time (s)", [f"{i / rate:.6f}" for i in range(len(table))])
    write_text(path, table.to_csv(index=False, float_format="%.6g"))


def generate(args: Namespace) -> None:
    """Continue a recording with the causal language model, and print the new beats' tokens."""
    from .. import applications

    if args.output:
        check_target(args.output, args.file)
    made = applications.continue_recording(
        read(args), beats=args.beats, temperature=args.temperature, seed=args.seed, model=args.model
    )
    if args.output:
        _write_signals(args.output, made["sampling_rate"], ecg=made["array"])
    print(made["text"])


def translate(args: Namespace) -> None:
    """Fill the gaps in a PPG or pressure channel from the ECG, or make a unitless pulse from the ECG alone."""
    import numpy as np

    from .. import applications
    from ..io.read import read_recording

    check_target(args.output, args.file)
    ecg = read(args).select()
    options = {"channel": args.channel, "model": args.model}
    if args.fill is None:
        _write_signals(args.output, ecg.sampling_rate, **{args.channel: applications.translate(ecg, **options)})
        return
    pulse = read_recording(args.file, args.sampling_rate, [args.fill])
    if pulse.sampling_rate != ecg.sampling_rate:  # at the pulse's own rate, its recorded samples stay as they are
        raise EcgError(f"{args.fill} and the ECG have different sampling rates. Resample one of them first.")
    filled = applications.fill_gaps(ecg, pulse.signal[:, 0], **options)
    made = np.isnan(pulse.signal[:, 0]) & np.isfinite(filled)
    _write_signals(args.output, ecg.sampling_rate, **{args.channel: filled}, filled=made.astype(int))
    print(
        f"Filled {made.sum() / ecg.sampling_rate:.1f} s; {np.isnan(filled).sum() / ecg.sampling_rate:.1f} s are left."
    )


def add_commands(commands: Commands) -> None:
    parsers = {}
    for run, model in ((generate, "lm-causal-v2"), (translate, "translator")):
        parsers[run] = add_command(commands, run)
        add_file(parsers[run])
        parsers[run].add_argument("--model", default=model, help=f"a name, folder or Hub id (default: {model})")

    parser = parsers[generate]
    parser.add_argument("--beats", type=positive, default=10)
    parser.add_argument("--temperature", type=float, default=0.8)
    parser.add_argument("--seed", type=seed, default=0)
    parser.add_argument("--output", type=Path, metavar="CSV", help="write their rebuilt waveform")

    parser = parsers[translate]
    parser.add_argument("--channel", choices=CHANNELS, default="ppg", help="the kind of pulse (default: ppg)")
    parser.add_argument("--fill", metavar="NAME", help="the file's channel whose gaps are to be filled")
    parser.add_argument("--output", type=Path, required=True, metavar="CSV")
