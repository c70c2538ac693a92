# FORWARD
# ruff: noqa
from .recording import check_peaks
from .recording import BeatTimes
from .recording import Source
from .recording import signal_only
from .recording import beat_times_of
