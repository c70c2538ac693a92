"""The `ecg-lm` command. Results go to standard output; progress, warnings and errors to standard error.

So that `--help` is instant, these modules import what a command needs only when it runs.
"""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from .. import __version__
from ..errors import EcgError, EcgWarning
from ..processes import is_out_of_memory, spare_what_is_imported
from . import analyze, apply, classify, embed, evaluate, explain, finetune, pretrain, share, stream, train, vocabulary
from .options import complain

_NO_GPU_MEMORY = (
    "The GPU is out of memory. Stop what else uses it, or train with a smaller --batch-size. "
    "To run on the CPU, set ACCELERATE_USE_CPU=1."
)


def build_parser() -> argparse.ArgumentParser:
    description = "ECG tokenizers and language models. For research; not a medical device."
    parser = argparse.ArgumentParser(prog="ecg-lm", description=description)
    parser.add_argument("--version", action="version", version=f"ecg-lm {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    everyday = (analyze, finetune, evaluate, classify, explain, embed, share)
    for module in (*everyday, stream, vocabulary, pretrain, apply, train):
        module.add_commands(commands)
    return parser


def _show_warning(message: Any, *details: Any) -> None:
    complain("warning", message)


def _quiet_transformers() -> None:
    """Without importing it, which takes seconds and is needless in a process that only hands files to workers."""
    if "transformers" not in sys.modules:
        os.environ.setdefault("TRANSFORMERS_VERBOSITY", "error")
        os.environ.setdefault("HF_HUB_DISABLE_PROGRESS_BARS", "1")
        return
    from transformers.utils import logging

    logging.disable_progress_bar()
    logging.set_verbosity_error()


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0 on success, and 1 if any input could not be used. A wrong command line exits with 2."""
    args = build_parser().parse_args(argv)
    if argv is None:  # and not called by a program
        spare_what_is_imported()
    _quiet_transformers()
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("default", EcgWarning)
        warnings.showwarning = _show_warning  # type: ignore[assignment]
        try:
            status = args.run(args) or 0
            sys.stdout.flush()
            return status
        except BrokenPipeError:  # the reader, such as `head`, has what it wanted
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 0
        except (EcgError, OSError) as error:
            complain("error", error)
            return 1
        except RuntimeError as error:
            if not is_out_of_memory(error):
                raise
            complain("error", _NO_GPU_MEMORY)
            return 1
        except KeyboardInterrupt:
            return 130
