"""What every reader shares: size limits, units, and putting channels side by side."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..errors import EcgError, EcgWarning
from .recording import Recording, check_rate
from .units import millivolts

MAX_DAYS = 31
MAX_CHANNELS = 512
MAX_VALUES = 16_000_000_000  # 14 days of 12 leads at 1,000 Hz are 14.5 billion


@dataclass(frozen=True)
class Request:
    """What the caller asked of a reader."""

    sampling_rate: float | None = None
    leads: Sequence[str | int] | None = None

    def rate(self, stated: float | None) -> float:
        """The file's rate if it states one, else the caller's."""
        if stated is None:
            return check_rate(self.sampling_rate)
        if self.sampling_rate is not None and abs(stated / self.sampling_rate - 1) > 0.01:
            message = f"The file states {stated:g} Hz, which is used in place of the {self.sampling_rate:g} Hz given."
            warnings.warn(message, EcgWarning, stacklevel=2)
        return check_rate(stated)


class Channel(NamedTuple):
    name: str
    unit: str
    rate: float
    values: np.ndarray


def check_size(samples: float, channels: int, sampling_rate: float | None = None) -> None:
    """Refuse a claimed size beyond the limits, before any memory is taken for it."""
    if channels > MAX_CHANNELS:
        raise EcgError(f"It claims {channels} channels; the limit is {MAX_CHANNELS}. Export the ECG channels alone.")
    if sampling_rate and samples / sampling_rate > MAX_DAYS * 86_400:
        days = samples / sampling_rate / 86_400
        raise EcgError(f"It claims {days:,.0f} days; the limit is {MAX_DAYS}. Check its header and times, or split it.")
    if samples * channels > MAX_VALUES:
        raise EcgError(f"It claims {samples * channels:,.0f} values; the limit is {MAX_VALUES:,}. Split it.")


def assemble(channels: Sequence[Channel], request: Request) -> Recording:
    """Put channels side by side in mV, interpolating slower ones to the fastest rate."""
    fastest = max(channels, key=lambda channel: channel.rate)
    signal = np.empty((len(fastest.values), len(channels)), np.float32)
    for column, channel in enumerate(channels):
        values = channel.values
        if channel.rate != fastest.rate:
            values = np.interp(np.arange(len(signal)) * (channel.rate / fastest.rate), np.arange(len(values)), values)
        np.multiply(values, millivolts(channel.unit) or 1.0, out=signal[:, column], casting="unsafe")
    return Recording(signal, request.rate(fastest.rate), [channel.name for channel in channels])
