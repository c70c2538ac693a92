"""Commands that make a signal from one file."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from ..errors import EcgError
from ..storage import write_text
from .options import Commands, add_command, add_file, add_model, add_overwrite, positive, say_used, seed

CHANNELS = ("ppg", "abp")
# The column names of each kind of output. The last column marks the samples that a model made.
_GENERATED = ["time (s),ecg,generated"]
_TRANSLATED = [f"time (s),{channel},filled" for channel in CHANNELS]


def _check_output(args: Namespace, what: str, headers: list[str]) -> None:
    from ..outputs import check_file

    def is_ours(path: Path) -> bool:
        with path.open(encoding="utf-8", errors="replace") as file:
            return file.readline(100).strip() in headers

    check_file(args.output, what, is_ours, inputs=[args.file], overwrite=args.overwrite)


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
        _check_output(args, "continuation", _GENERATED)
    options = {name: getattr(args, name) for name in ("beats", "temperature", "seed", "model", "lead", "unit")}
    made = applications.continue_recording(args.file, args.sampling_rate, **options)
    say_used(args.model, made["leads"])
    if args.output:
        _write_signals(args.output, made["sampling_rate"], ecg=made["array"], generated=1)
    print(made["text"])


def translate(args: Namespace) -> None:
    """Fill the gaps in a PPG or pressure channel from the ECG, or make a unitless pulse from the ECG alone."""
    import numpy as np

    from .. import applications
    from ..io.read import as_recording, read_recording
    from ..io.recording import check_one_lead

    _check_output(args, "pulse waveform", _TRANSLATED)
    ecg = as_recording(args.file, args.sampling_rate, lead=args.lead, unit=args.unit)
    check_one_lead(ecg, args.lead, "translate")
    ecg = ecg.select()
    say_used(args.model, ecg.leads)
    options = {"channel": args.channel, "model": args.model}
    if args.fill is None:
        made = applications.translate(ecg, **options)
        _write_signals(args.output, ecg.sampling_rate, **{args.channel: made}, filled=np.isfinite(made).astype(int))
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
        add_overwrite(parsers[run])
        add_model(parsers[run], model)

    parser = parsers[generate]
    parser.add_argument("--beats", type=positive, default=10)
    parser.add_argument("--temperature", type=float, default=0.8)
    parser.add_argument("--seed", type=seed, default=0)
    parser.add_argument("--output", type=Path, metavar="CSV", help="write their rebuilt waveform")

    parser = parsers[translate]
    parser.add_argument("--channel", choices=CHANNELS, default="ppg", help="the kind of pulse (default: ppg)")
    parser.add_argument("--fill", metavar="NAME", help="the file's channel whose gaps are to be filled")
    parser.add_argument("--output", type=Path, required=True, metavar="CSV")
