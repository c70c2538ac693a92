"""Filling the templates, in which every value is escaped."""

from functools import cache
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from ..analysis.holter import PAUSE_SECONDS
from . import drawings, text

_FROM_DRAWINGS = ("CHART_WIDTH", "LEFT", "SPEED", "WAVE_COLOURS", "across", "at", "beat_colour", "episode_colour")


def _short(value: object) -> object:
    """A hundredth of a millimetre is fine enough for any drawing."""
    return f"{value:.2f}".rstrip("0").rstrip(".") if isinstance(value, float | np.floating) else value


@cache
def _templates() -> Environment:
    templates = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        finalize=_short,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters["commas"] = "{:,}".format
    templates.globals |= {name: getattr(drawings, name) for name in _FROM_DRAWINGS}
    templates.globals |= {"text": text, "PAUSE_SECONDS": PAUSE_SECONDS}
    return templates


def render(template: str, **values: Any) -> str:
    """The text of a page or a picture."""
    filled = _templates().get_template(template).render(values)
    return filled.encode(errors="replace").decode() + "\n"  # a file's name may not be valid text
