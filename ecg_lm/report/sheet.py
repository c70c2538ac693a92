"""The standard twelve-lead page, drawn to scale: for the report, and as a PDF, SVG or PNG file."""

import warnings
from pathlib import Path

from ..errors import check_choice
from ..storage import PathLike, atomic_file, write_text
from ..twelve_leads.reading import TwelveLeads
from .markup import Markup, box, curve, tag
from .sheet_layout import HEIGHT, WIDTH, Line, Text, lay_out

# Letter's width and A4's height, so that "fit to page" leaves the scale alone on either paper.
PAGE_WIDTH, PAGE_HEIGHT = 279.4, 210.0
_MARGIN_X, _MARGIN_Y = (PAGE_WIDTH - WIDTH) / 2, (PAGE_HEIGHT - HEIGHT) / 2
_INCH, _POINTS_A_MM, _DPI = 25.4, 72 / 25.4, 254
_STYLE = f"""
.sheet {{ margin-bottom: 24px; }}
@page {{ margin: 8mm; }}
@media print {{
  .sheet {{ break-after: page; margin: 0; }}
  .sheet svg {{ width: {WIDTH}mm; height: {HEIGHT}mm; }}
}}
@media print and (orientation: portrait) {{
  .sheet {{ position: relative; overflow: hidden; width: {HEIGHT}mm; height: {WIDTH}mm; }}
  .sheet svg {{ position: absolute; transform-origin: 0 0; transform: translateY({WIDTH}mm) rotate(-90deg); }}
}}
"""


def _element(item: Line | Text) -> Markup:
    """Each carries its own style, which no style sheet of the page around it overrides."""
    if isinstance(item, Line):
        style = f"fill:none;stroke:{item.colour};stroke-width:{item.width};stroke-linejoin:round"
        return curve(item.x, item.y, style=style, data_role=item.role)
    weight = "bold " if item.bold else ""
    font = f"font:{weight}{item.size}px Helvetica,Arial,sans-serif"
    style = f"{font};fill:{item.colour};text-anchor:{'end' if item.to_the_left else 'start'}"
    return tag("text", item.words, x=item.x, y=item.y, style=style)


def draw_sheet(twelve: TwelveLeads, title: str = "Recording") -> Markup:
    """The first section of a report. It prints on a page of its own, turned on its side if the paper is upright."""
    elements = map(_element, lay_out(twelve, title))
    picture = tag("svg", elements, viewBox=f"0 0 {WIDTH} {HEIGHT}", role="img", aria_label="Twelve-lead ECG")
    return tag("section", tag("style", Markup(_STYLE)), picture, class_="sheet")


def _svg_file(items: list[Line | Text]) -> Markup:
    return tag(
        "svg",
        box(-_MARGIN_X, -_MARGIN_Y, PAGE_WIDTH, PAGE_HEIGHT, fill="#fff"),
        map(_element, items),
        xmlns="http://www.w3.org/2000/svg",
        width=f"{PAGE_WIDTH:g}mm",
        height=f"{PAGE_HEIGHT:g}mm",
        viewBox=f"{-_MARGIN_X:g} {-_MARGIN_Y:g} {PAGE_WIDTH:g} {PAGE_HEIGHT:g}",
    )


def _save_figure(items: list[Line | Text], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(PAGE_WIDTH / _INCH, PAGE_HEIGHT / _INCH))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(-_MARGIN_X, WIDTH + _MARGIN_X), ylim=(HEIGHT + _MARGIN_Y, -_MARGIN_Y))
    axes.set_axis_off()
    for item in items:
        if isinstance(item, Line):
            axes.plot(item.x, item.y, color=item.colour, linewidth=item.width * _POINTS_A_MM, snap=False)
        else:
            side = "right" if item.to_the_left else "left"
            weight = "bold" if item.bold else "normal"
            size = 0.92 * item.size * _POINTS_A_MM  # Matplotlib's own font is wider than Helvetica
            axes.text(
                item.x, item.y, item.words, size=size, color=item.colour, ha=side, weight=weight, parse_math=False
            )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a file's name may be in any script
        figure.savefig(path, dpi=_DPI, bbox_inches=figure.bbox_inches)  # a user's "tight" setting would crop the page


def write_sheet(twelve: TwelveLeads, path: PathLike, title: str = "Recording") -> None:
    """Save the page as its suffix says: `.pdf`, `.svg`, or `.png` at ten pixels a millimetre."""
    suffix = Path(path).suffix.lower()
    check_choice("picture format", suffix, (".png", ".pdf", ".svg"))
    if suffix == ".svg":
        write_text(path, _svg_file(lay_out(twelve, title)) + "\n")
        return
    with atomic_file(path) as temporary:
        _save_figure(lay_out(twelve, title), temporary)
