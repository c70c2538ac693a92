"""Accelerate's view of the processes and their device. torch is imported only when one is asked for."""

from typing import Any


def on_cpu() -> bool:
    """Accelerate joins CPU processes only when told that they are such; otherwise each would act as the main one."""
    import torch
    from accelerate.utils import parse_flag_from_env

    return parse_flag_from_env("ACCELERATE_USE_CPU") or not torch.accelerator.is_available()


def process_state() -> Any:
    """The shared `PartialState`."""
    from accelerate import PartialState

    return PartialState(cpu=on_cpu())
