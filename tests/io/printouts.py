"""Made-up ECG sheets as PDF files. Lengths are in mm from the top left corner."""

import zlib
from dataclasses import dataclass, field

import numpy as np

from ecg_lm.io.leads import STANDARD_LEADS
from tests.helpers import synthetic

RATE = 250
WIDTH, HEIGHT, LEFT, TOP = 297, 210, 25, 40
SECRET = "Secretname"
TURNS = {0: "1 0 0 1 0 0", 90: "0 1 -1 0 210 0", 180: "-1 0 0 -1 297 210", 270: "0 -1 1 0 0 297"}


def leads(seconds, seed=0):
    """Twelve leads of an irregular heart, so that no two stretches look alike."""
    a, b = (synthetic(seconds, rate=RATE, t_height=t, irregular=True, seed=seed)[0] for t in (0.1, 0.45))
    i, ii = 0.7 * a, b
    chest = [gain * a + 0.2 * b for gain in (-0.9, -0.6, 0.4, 1.2, 1.1, 0.8)]
    return np.stack([i, ii, ii - i, -(i + ii) / 2, i - ii / 2, ii - i / 2, *chest], axis=1)


def write_pdf(path, contents, turn=0, shrink=1.0, form=0, trailer=""):
    """One page for each content stream, inside so many forms."""
    size = np.array([WIDTH, HEIGHT] if turn in (0, 180) else [HEIGHT, WIDTH]) * 72 / 25.4
    mm = 72 / 25.4
    start = f"{mm:f} 0 0 {mm:f} 0 0 cm {TURNS[turn]} cm {shrink} 0 0 {shrink} 0 0 cm "
    objects = [b"<</Type/Catalog/Pages 2 0 R>>", b"", b"<</Type/Font/Subtype/Type1/BaseFont/Helvetica>>"]
    pages = []

    def stream(text, about=""):
        data = text if isinstance(text, bytes) else zlib.compress(text.encode(), 1)
        objects.append(f"<<{about}/Filter/FlateDecode/Length {len(data)}>>stream\n".encode() + data + b"\nendstream")
        return len(objects)

    for content in contents:
        resources = "/Font<</F 3 0 R>>"
        for _ in range(form):
            inner = stream(content, f"/Type/XObject/Subtype/Form/BBox[0 0 {WIDTH} {HEIGHT}]/Resources<<{resources}>>")
            resources, content = f"/XObject<</X {inner} 0 R>>", "/X Do"
        number = stream(content if isinstance(content, bytes) else start + content)
        page = f"/MediaBox[0 0 {size[0]:f} {size[1]:f}]/Rotate {turn}/Resources<<{resources}>>/Contents {number} 0 R"
        objects.append(f"<</Type/Page/Parent 2 0 R{page}>>".encode())
        pages.append(f"{len(objects)} 0 R")
    objects[1] = f"<</Type/Pages/Count {len(pages)}/Kids[{' '.join(pages)}]>>".encode()
    data, table = b"%PDF-1.4\n", "0000000000 65535 f \n"
    for number, body in enumerate(objects, 1):
        table += f"{len(data):010d} 00000 n \n"
        data += f"{number} 0 obj\n".encode() + body + b"\nendobj\n"
    count = len(objects) + 1
    end = f"xref\n0 {count}\n{table}trailer<</Size {count}/Root 1 0 R{trailer}>>\nstartxref\n{len(data)}\n%%EOF\n"
    path.write_bytes(data + end.encode())
    return path


def line(x, y):
    points = [f"{a:.3f} {HEIGHT - b:.3f}" for a, b in zip(x, y, strict=True)]
    return f"{points[0]} m {' l '.join(points[1:])} l S "


def text(x, y, words):
    return f"BT /F 3 Tf {x:.2f} {HEIGHT - y:.2f} Td ({words}) Tj ET "


@dataclass
class Style:
    """How a sheet is drawn. A trace is cut into paths of `piece` points, which share their ends if they `touch`."""

    speed: float = 25
    gain: float = 10
    chest_gain: float | None = None
    printed: str | None = None
    grid: float | None = 5
    pulse: str | None = "left"  # or "right", "joined", "sampled", "strokes"
    pulse_gain: float | None = None
    label: tuple[float, float] | None = (1, -6)
    piece: int = 10**6
    touch: bool = True
    backwards: bool = False
    one_stroke: bool = False
    ticks: bool = False
    pdf: dict = field(default_factory=dict)


def _pulse(style, x, base):
    xs = x + np.array([0, 1, 1, 1 + 0.2 * style.speed, 1 + 0.2 * style.speed, 2 + 0.2 * style.speed])
    ys = base - (style.pulse_gain or style.gain) * np.array([0, 0, 1, 1, 0, 0])
    if style.pulse == "sampled":
        fine = np.arange(xs[0], xs[-1], 0.1)
        return fine, np.where((fine > xs[1]) & (fine < xs[3]), ys[2], base)
    return xs, ys


def _paths(style, x, y):
    known = np.flatnonzero(np.diff(np.isfinite(y), prepend=False, append=False)).reshape(-1, 2)
    spans = [
        (a, min(a + style.piece + style.touch, stop)) for start, stop in known for a in range(start, stop, style.piece)
    ]
    order = slice(None, None, -1 if style.backwards else 1)
    return "".join(line(x[a:b][order], y[a:b][order]) for a, b in spans[order] if b - a > 1)


def page(signal, rows, style):
    """Each row lists its traces as `(lead, first second, last second)`."""
    out = "0.05 w 1 0.6 0.6 RG "
    if style.grid:
        out += "".join(line([x, x], [TOP - 10, 200]) for x in np.arange(10, 291, style.grid))
        out += "".join(line([10, 290], [y, y]) for y in np.arange(TOP - 10, 201, style.grid))
    out += "0.2 w 0 G " + text(10, 10, f"Name: {SECRET}   1957-03-02") + text(120, 10, "T wave abnormal in V1")
    out += line([200, 200, 210, 210, 200], [8, 18, 18, 8, 8])
    out += text(
        10, 206, f"{style.speed:g}mm/s   {style.gain:g}mm/mV   150Hz" if style.printed is None else style.printed
    )
    for number, row in enumerate(rows):
        base, left, traces = TOP + (number + 0.5) * 155 / len(rows), LEFT, []
        for lead, first, last in row:
            values = signal[round(first * RATE) : round(last * RATE), STANDARD_LEADS.index(lead)]
            gain = (style.chest_gain if lead[0] == "V" else None) or style.gain
            traces.append((left + style.speed * np.arange(len(values)) / RATE, base - gain * values))
            if style.label:
                out += text(left + style.label[0], base + style.label[1], lead)
            if style.ticks and left > LEFT:
                out += line([left, left], [base - 3, base + 3])
            left += style.speed * (last - first)
        x, y = _pulse(style, left + 0.1 if style.pulse == "right" else LEFT - 2.1 - 0.2 * style.speed, base)
        if style.pulse == "joined":
            traces[0] = (np.r_[x, traces[0][0]], np.r_[y, traces[0][1]])
        elif style.pulse == "strokes":
            out += "".join(line(x[i : i + 2], y[i : i + 2]) for i in (2, 0, 3, 1, 4))
        elif style.pulse:
            out += line(x, y)
        if style.one_stroke:
            traces = [tuple(map(np.concatenate, zip(*traces, strict=True)))]
        out += "".join(_paths(style, *trace) for trace in traces)
    return out


def columns(count, seconds=10, again=False):
    """The twelve leads in so many columns, one after another in time or each from the start `again`."""
    each, rows = seconds / count, 12 // count
    starts = [0 if again else column * each for column in range(count)]
    return [[(STANDARD_LEADS[c * rows + r], at, at + each) for c, at in enumerate(starts)] for r in range(rows)]


def strips(names, first=0, last=10):
    return [[(name, first, last)] for name in names]
