"""All that is wrong with a recording, found once for whoever asks."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..errors import EcgWarning
from ..io.recording import Recording
from .electrodes import Electrodes, electrode_faults
from .peaks import slowed_rate
from .screening.screen import screened


class Examined(NamedTuple):
    """What `examine` finds.

    Attributes:
        recording: Without what would be mistaken for heartbeats; the very one that was given if there was nothing.
        notes: What its user should be told, a sentence or two for each fault.
        electrodes: The faults of its leads, which `notes` also tell.
    """

    recording: Recording
    notes: list[str]
    electrodes: Electrodes

    def warned(self) -> Recording:
        """The recording, once each note has been raised as a warning."""
        for note in self.notes:
            warnings.warn(note, EcgWarning, stacklevel=2)
        return self.recording


def examine(recording: Recording, max_bpm: float | None = None, pulses: Sequence[int] | None = None) -> Examined:
    """Screen a recording and check its leads, with no model. The arguments are those of `screened`."""
    recording, notes = screened(recording, max_bpm, pulses)
    pace = slowed_rate(recording.sampling_rate, max_bpm)
    with np.errstate(over="ignore", invalid="ignore"):
        electrodes = electrode_faults(replace(recording, sampling_rate=pace))
    return Examined(recording, notes + electrodes.notes(), electrodes)
