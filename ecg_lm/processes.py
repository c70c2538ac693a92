"""Accelerate's view of the processes and their device. torch is imported only when one is asked for."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from accelerate import PartialState


def on_cpu() -> bool:
    """Accelerate joins CPU processes only when told that they are such; otherwise each would act as the main one.

    Apple's MPS lacks `embedding_bag` in the older releases of torch, so it is used only if `ECG_LM_MPS=1` asks for it.
    """
    import torch
    from accelerate.utils import parse_flag_from_env

    if parse_flag_from_env("ACCELERATE_USE_CPU") or not torch.accelerator.is_available():
        return True
    return torch.backends.mps.is_available() and not parse_flag_from_env("ECG_LM_MPS")


def process_state() -> "PartialState":
    """The shared `PartialState`."""
    from accelerate import PartialState

    return PartialState(cpu=on_cpu())
