"""HTML and SVG elements in which every plain string is escaped."""

from collections.abc import Iterable
from html import escape
from typing import Any

import numpy as np


class Markup(str):
    """Text that is already markup. Only `tag` and the page's own files make it."""


def _render(child: object) -> str:
    if isinstance(child, Iterable) and not isinstance(child, str):
        return "".join(map(_render, child))
    return child if isinstance(child, Markup) else escape(str(child))


def _attribute(name: str, value: object) -> str:
    text = f"{value:.2f}".rstrip("0").rstrip(".") if isinstance(value, float | np.floating) else str(value)
    return f' {name.rstrip("_").replace("_", "-")}="{escape(text)}"'


def tag(name: str, /, *children: Any, **attributes: Any) -> Markup:
    """An element. Children are text, elements, or iterables of them.

    >>> tag("b", "<i>", tag("u", 1), class_="x")
    '<b class="x">&lt;i&gt;<u>1</u></b>'
    """
    opening = f"<{name}{''.join(_attribute(*pair) for pair in attributes.items())}>"
    return Markup(opening if name == "meta" else f"{opening}{_render(children)}</{name}>")


def svg(width: float, height: float, description: str, *children: Any) -> Markup:
    return tag("svg", children, viewBox=f"0 0 {width:g} {height:g}", role="img", aria_label=description)


def box(x: float, y: float, width: float, height: float, **style: Any) -> Markup:
    return tag("rect", x=x, y=y, width=width, height=height, **style)


def curve(x: np.ndarray, y: np.ndarray, **style: Any) -> Markup:
    """A line that breaks at NaN."""
    known = np.isfinite(y)
    begins = known & ~np.append(False, known[:-1])
    points = zip(begins[known].tolist(), x[known].tolist(), y[known].tolist(), strict=True)
    return tag(
        "path", d="".join(f"M{a:.2f} {b:.2f}l0 0" if new else f"L{a:.2f} {b:.2f}" for new, a, b in points), **style
    )
