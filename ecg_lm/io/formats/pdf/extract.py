"""Lists a PDF's paths and letters. It is run as a script, in a process of its own.

PDFium unpacks a whole page before anything can be counted, so only a limit on the process can cap its memory. The
script imports nothing of this package, so that it starts quickly. It prints JSON: `pages`, or else a `problem`.
"""

import ctypes
import json
import sys
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import pypdfium2 as pdfium
import pypdfium2.raw as raw

_DEEPEST_FORM = 30  # PDFium itself leaves out what lies deeper than about 40, and does not say so
_FEWEST_CLIPPED = 20  # points; the clip of a shorter path is not looked up


class _TooMuchError(Exception):
    """A page is past the limit on points."""


class _TooDeepError(Exception):
    """Forms are nested past the limit."""


class _Placed(NamedTuple):
    """A page object's handle, the matrix of the forms that hold it, and the boxes that clip those."""

    handle: ctypes.c_void_p
    outer: pdfium.PdfMatrix
    clips: list[list[float]]


def _matrix(item: _Placed) -> pdfium.PdfMatrix:
    own = raw.FS_MATRIX()
    raw.FPDFPageObj_GetMatrix(item.handle, own)
    return pdfium.PdfMatrix.from_raw(own).multiply(item.outer)


def _clips(item: _Placed) -> list[list[float]]:
    """The left, bottom, right and top of each path that clips the object."""
    boxes = list(item.clips)
    clip = raw.FPDFPageObj_GetClipPath(item.handle)
    x, y = ctypes.c_float(), ctypes.c_float()
    for path in range(raw.FPDFClipPath_CountPaths(clip) if clip else 0):
        points = []
        for index in range(raw.FPDFClipPath_CountPathSegments(clip, path)):
            raw.FPDFPathSegment_GetPoint(raw.FPDFClipPath_GetPathSegment(clip, path, index), x, y)
            points.append(item.outer.on_point(x.value, y.value))
        if points:
            xs, ys = zip(*points, strict=True)
            boxes.append([min(xs), min(ys), max(xs), max(ys)])
    return boxes


def _objects(items: Iterator[_Placed], depth: int = 0) -> Iterator[tuple[int, _Placed]]:
    """Each object with its type, and in place of a form those that it holds."""
    for item in items:
        kind = raw.FPDFPageObj_GetType(item.handle)
        if kind != raw.FPDF_PAGEOBJ_FORM:
            yield kind, item
        elif depth == _DEEPEST_FORM:
            raise _TooDeepError
        else:
            matrix, clips = _matrix(item), _clips(item)
            count = raw.FPDFFormObj_CountObjects(item.handle)
            inner = [_Placed(raw.FPDFFormObj_GetObject(item.handle, i), matrix, clips) for i in range(count)]
            yield from _objects(iter(inner), depth + 1)


def _pen(item: _Placed) -> tuple[float, ...] | None:
    """The colour and width of a path's stroke; None if it is only filled."""
    fill, stroke, width = ctypes.c_int(), ctypes.c_int(), ctypes.c_float()
    raw.FPDFPath_GetDrawMode(item.handle, fill, stroke)
    if not stroke.value:
        return None
    colour = [ctypes.c_uint() for _ in "rgba"]
    raw.FPDFPageObj_GetStrokeColor(item.handle, *colour)
    raw.FPDFPageObj_GetStrokeWidth(item.handle, width)
    return (*(part.value for part in colour), round(width.value, 3))


def _paths(paths: list[tuple[_Placed, int]]) -> dict[str, list[Any]]:
    """A point has an `x`, a `y` and a `kind`. A path has a `count` of points, a `pen` (-1 for none) and `clips`."""
    found: dict[str, list[Any]] = {name: [] for name in ("x", "y", "kind", "count", "pen", "clips")}
    pens: dict[tuple[float, ...], int] = {}
    x, y = ctypes.c_float(), ctypes.c_float()
    for item, count in paths:
        a, b, c, d, e, f = _matrix(item).get()
        for index in range(count):
            segment = raw.FPDFPath_GetPathSegment(item.handle, index)
            raw.FPDFPathSegment_GetPoint(segment, x, y)
            found["x"].append(round(a * x.value + c * y.value + e, 4))
            found["y"].append(round(b * x.value + d * y.value + f, 4))
            found["kind"].append(raw.FPDFPathSegment_GetType(segment))
        pen = _pen(item)
        found["count"].append(count)
        found["pen"].append(-1 if pen is None else pens.setdefault(pen, len(pens)))
        found["clips"].append(_clips(item) if count >= _FEWEST_CLIPPED else [])
    return found


def _letters(page: pdfium.PdfPage, most: int) -> list[list[Any]]:
    """Each letter, the direction in which it is written, and its left, bottom, right and top."""
    text = page.get_textpage()
    if text.count_chars() > most:
        raise _TooMuchError
    letters = []
    matrix, box = raw.FS_MATRIX(), raw.FS_RECTF()
    for index in range(text.count_chars()):
        letter = chr(min(raw.FPDFText_GetUnicode(text, index), sys.maxunicode))
        if not letter.isspace() and raw.FPDFText_GetLooseCharBox(text, index, box):
            raw.FPDFText_GetMatrix(text, index, matrix)
            letters.append([letter, matrix.a, matrix.b, box.left, box.bottom, box.right, box.top])
    return letters


def _picture_share(pictures: list[_Placed], page: pdfium.PdfPage) -> float:
    areas = [abs(m.a * m.d - m.b * m.c) for m in map(_matrix, pictures)]
    return sum(areas) / max(1.0, page.get_width() * page.get_height())


def _pages(document: pdfium.PdfDocument, points_left: int) -> Iterator[dict[str, Any]]:
    for page in document:
        count = raw.FPDFPage_CountObjects(page)
        if 2 * count > points_left:
            raise _TooMuchError
        clips = [list(page.get_bbox())]
        top = (_Placed(raw.FPDFPage_GetObject(page, i), pdfium.PdfMatrix(), clips) for i in range(count))
        paths, pictures = [], []
        for kind, item in _objects(top):
            points = raw.FPDFPath_CountSegments(item.handle) if kind == raw.FPDF_PAGEOBJ_PATH else 0
            points_left -= max(1, points)
            if points_left < 0:
                raise _TooMuchError
            if points > 0:
                paths.append((item, points))
            elif kind == raw.FPDF_PAGEOBJ_IMAGE:
                pictures.append(item)
        letters = _letters(page, points_left)
        points_left -= len(letters)
        about = {"rotation": page.get_rotation(), "picture_share": _picture_share(pictures, page)}
        yield about | {"letters": letters} | _paths(paths)
        page.close()


def extract(path: str, most_pages: int, most_points: int) -> dict[str, Any]:
    """The pages, or the name of the problem."""
    try:
        document = pdfium.PdfDocument(path)
        if len(document) > most_pages:
            return {"problem": "pages"}
        return {"pages": list(_pages(document, most_points))}
    except (_TooMuchError, MemoryError):
        return {"problem": "points"}
    except _TooDeepError:
        return {"problem": "forms"}
    except pdfium.PdfiumError:
        locked = raw.FPDF_GetLastError() in (raw.FPDF_ERR_PASSWORD, raw.FPDF_ERR_SECURITY)
        return {"problem": "password" if locked else "damaged"}


if __name__ == "__main__":
    pages, points, memory = map(int, sys.argv[2:])
    with suppress(ImportError, ValueError, OSError):  # Windows has no such limit, and macOS may refuse it
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_AS, (memory, memory))
    sys.stdout.write(json.dumps(extract(sys.argv[1], pages, points)))
