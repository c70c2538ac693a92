"""What a file seems to be, when it is in no format that is read."""

import re

_EXPORT = "Export the waveform as CSV, EDF, WFDB or DICOM."
_PICTURE = "It is a picture, such as a scan or photograph, and traces are not read from those. " + _EXPORT
_SIGNATURES = {
    rb"\xd0\xcf\x11\xe0": "It is an old Excel or Office file. Save it as .xlsx or CSV.",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0|MM\0\*|RIFF....WEBP|....ftyp(hei[cx]|mif1|avif)|BM....\0{4}": _PICTURE,
    rb"RIFF....WAVE|fLaC|OggS|ID3[\2-\4]": f"It is a sound file. {_EXPORT}",
    rb"....ftyp": f"It is a video. {_EXPORT}",
    rb"SQLite format 3": f"It is an SQLite database. {_EXPORT}",
    rb"\x80[\2-\5][\x95c\](}]": "It is a Python pickle, which is never loaded. Save plain arrays with np.savez.",
    rb"Rar!\x1a|7z\xbc\xaf|\x28\xb5\x2f\xfd|.{257}ustar": "It is an archive of a kind that is not read. Unpack it.",
    rb"XDF:": f"It is an XDF log of Lab Streaming Layer, which is not read. {_EXPORT}",
    rb"\x40\x20MFR ": f"It is an MFER waveform, which is not read. {_EXPORT}",
    rb"GDF \d": f"It is a GDF recording, which is not read. {_EXPORT}",
    rb".{8}\.FIT": "It is a FIT activity file, which is not read. Export its RR intervals as text.",
    rb"%!PS|\{\\rtf": "It is a PostScript or RTF document. Save it as a PDF with its traces as lines.",
    rb"(?i)\s*<(!doctype html|html)": "It is a web page, as a failed download may leave. Download the file again.",
    rb"version https://git-lfs": "It is a Git LFS pointer, and not the file itself. Run `git lfs pull`.",
}
BINARY = f"It is binary, in no format known here; it may be a recorder's own. {_EXPORT}"


def foreign_format(start: bytes) -> str | None:
    """What the first bytes show a file to be, and what to do, if they show a format that is not read."""
    return next((advice for signature, advice in _SIGNATURES.items() if re.match(signature, start, re.S)), None)
