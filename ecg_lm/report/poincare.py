"""Each NN interval against the one before it."""

from typing import Any

import numpy as np

from .markup import Markup, box, svg, tag

_LEFT, _TOP, _SIZE = 11, 2, 54
_CELLS = 120  # points are counted on a grid, so that the drawing's size does not grow with the recording
_SHADES = 4
_STEPS_MS = (10, 25, 50, 100, 200, 250, 500, 1000)


def draw_poincare(pairs: np.ndarray, hrv: dict[str, Any]) -> Markup:
    """`pairs` is `(pairs, 2)` in ms. Darker points stand for more pairs, and the ellipse has the radii SD1 and SD2."""
    least, most = pairs.min(), pairs.max()
    step = next((step for step in _STEPS_MS if most - least <= 4 * step), _STEPS_MS[-1])
    low = step * np.floor(least / step - 0.2)
    high = step * np.ceil(most / step + 0.2)
    scale, bottom = _SIZE / (high - low), _TOP + _SIZE
    counts = np.histogram2d(pairs[:, 0], pairs[:, 1], _CELLS, [(low, high)] * 2)[0]
    shades = np.ceil(_SHADES * np.log1p(counts) / np.log1p(counts.max()))
    cells = [(np.argwhere(shades == shade) + 0.5) * _SIZE / _CELLS for shade in range(1, _SHADES + 1)]
    ticks = [(f"{ms:g}", scale * (ms - low)) for ms in np.arange(low, high + 1, step)]
    x = _LEFT + scale * (hrv["mean_nn_ms"] - low)
    y = bottom - scale * (hrv["mean_nn_ms"] - low)
    radii = {"rx": scale * hrv["sd2_ms"], "ry": scale * hrv["sd1_ms"]}
    return svg(
        _LEFT + _SIZE + 4,
        bottom + 8,
        "Poincaré plot",
        box(_LEFT, _TOP, _SIZE, _SIZE, class_="frame"),
        tag("path", d=f"M{_LEFT} {bottom}l{_SIZE} -{_SIZE}", class_="axis"),
        (
            tag("path", d="".join(f"M{_LEFT + a:.1f} {bottom - b:.1f}h0" for a, b in at), class_="dots", opacity=dark)
            for at, dark in zip(cells, np.linspace(0.25, 0.9, _SHADES), strict=True)
        ),
        tag("ellipse", cx=x, cy=y, transform=f"rotate(-45 {x:.2f} {y:.2f})", class_="spread", **radii),
        (tag("text", name, x=_LEFT + at, y=bottom + 3.4, class_="small") for name, at in ticks),
        (tag("text", name, x=_LEFT - 1, y=bottom - at + 0.9, class_="small end") for name, at in ticks),
        tag("text", "NN interval, ms", x=_LEFT + _SIZE / 2, y=bottom + 7, class_="small"),
        tag("text", "next NN interval, ms", x=-(_TOP + _SIZE / 2), y=2.4, transform="rotate(-90)", class_="small"),
    )
