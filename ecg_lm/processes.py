"""Accelerate's view of the processes and their device."""

from typing import Any

import torch
from accelerate import PartialState
from accelerate.utils import parse_flag_from_env


def on_cpu() -> bool:
    """Accelerate joins CPU processes only when told that they are such; otherwise each would act as the main one."""
    return parse_flag_from_env("ACCELERATE_USE_CPU") or not torch.accelerator.is_available()


def process_state() -> Any:
    """The shared `PartialState`."""
    return PartialState(cpu=on_cpu())
