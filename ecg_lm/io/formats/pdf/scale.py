# FORWARD
# ruff: noqa
from .pages import Pulse
from .pages import Scale
from .pages import find_pulses
from .pages import prints_speed
from .pages import find_scale
