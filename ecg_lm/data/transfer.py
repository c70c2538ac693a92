"""One file over HTTP: resumed, checked, and retried with patience."""

import email.utils
import hashlib
import http.client
import os
import time
import urllib.error
import urllib.request
from http import HTTPStatus
from pathlib import Path

from ..errors import EcgError

_TIMEOUT = 60
ATTEMPTS = 5
_FIRST_WAIT, _LONGEST_WAIT = 0.5, 600  # seconds; the wait doubles with each failure
_ABSENT = (HTTPStatus.NOT_FOUND, HTTPStatus.GONE, HTTPStatus.FORBIDDEN)  # object stores answer with the last
_PASSING = (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_EARLY, HTTPStatus.TOO_MANY_REQUESTS)


class AbsentError(EcgError):
    """The server does not have the file."""


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _size(path: Path) -> int:
    return path.stat().st_size if path.exists() else 0


def _append(url: str, path: Path) -> None:
    """Fetch the part of the file that is not there yet."""
    have = _size(path)
    request = urllib.request.Request(url, headers={"Range": f"bytes={have}-"} if have else {})
    with urllib.request.urlopen(request, timeout=_TIMEOUT) as response:
        if response.headers.get_content_type() == "text/html":
            raise AbsentError(f"Could not download {url}: a web page came in its place. Check ECG_LM_MIRROR.")
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("ab" if response.status == HTTPStatus.PARTIAL_CONTENT else "wb") as file:
            while piece := response.read1(1 << 16):
                file.write(piece)
        if response.length:
            raise ConnectionError("the connection closed early")


def _retry_after(error: urllib.error.HTTPError) -> float:
    """The seconds that the server asks for, as a number or as a date."""
    value = error.headers.get("Retry-After", "").strip()
    try:
        return float(value) if value.isdecimal() else email.utils.parsedate_to_datetime(value).timestamp() - time.time()
    except ValueError:
        return 0.0


def fetch(url: str, path: Path, checksum: str | None = None, attempts: int = ATTEMPTS) -> None:
    """Make `path` a whole copy of `url`. An attempt that gets further than any before it is not counted."""
    if path.exists() and (checksum is None or _digest(path) == checksum):
        return
    part = path.with_name(f"{path.name}.part")
    failures, furthest = 0, _size(part)
    while True:
        asked, cause = 0.0, ""
        try:
            _append(url, part)
        except urllib.error.HTTPError as error:
            error.close()
            if error.code != HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE or not part.exists():  # else none was left
                asked = _retry_after(error)
                cause = f"the server answered {error.code}"
            if cause and error.code < HTTPStatus.INTERNAL_SERVER_ERROR and error.code not in _PASSING:
                kind = AbsentError if error.code in _ABSENT else EcgError
                raise kind(f"Could not download {url}: {cause}. Check ECG_LM_MIRROR, or fetch it by hand.") from None
        except (OSError, http.client.HTTPException) as error:
            cause = str(error) or type(error).__name__
            if _size(part) > furthest:
                furthest = _size(part)
                continue
        if not cause:
            if checksum is None or _digest(part) == checksum:
                os.replace(part, path)
                return
            cause, furthest = "it does not match its published checksum", 0
            part.unlink()
        failures += 1
        if failures == attempts or asked > _LONGEST_WAIT:
            when = f" in {asked / 60:.0f} minutes" if asked > _LONGEST_WAIT else ""
            raise EcgError(f"Could not download {url}: {cause}. Run the same command again{when} to resume.")
        time.sleep(max(asked, _FIRST_WAIT * 2 ** (failures - 1)))
