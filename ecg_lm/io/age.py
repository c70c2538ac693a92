"""A person's age in years, from the ways in which files state it. Nothing else about them is kept."""

import datetime
import numbers
import re

from ..errors import EcgError

OLDEST = 150  # years. PTB-XL writes 300 for any age over 89
_STATED = re.compile(r"(\d{1,4}(?:\.\d*)?)\s*(?:([ymwd])[a-z]*\.?(?: old)?)?", re.I)
_DAYS = {"y": 365.25, "m": 365.25 / 12, "w": 7, "d": 1}


def check_age(age: object) -> float | None:
    """Return an age that a caller gave as a float, or say what is wrong with it."""
    if age is None:
        return None
    if not isinstance(age, numbers.Real) or not 0 <= float(age) <= OLDEST:
        raise EcgError(f"The age must be a number of years from 0 to {OLDEST}, not {age!r}. Correct age= (--age).")
    return float(age)


def stated_age(value: object) -> float | None:
    """From a number of years or a text. None for whatever stands for an unknown age, such as -1, NaN or a word.

    >>> [stated_age(value) for value in (63, "6 years", "018M", "NaN", -1, None)]
    [63.0, 6.0, 1.5, None, None, None]
    """
    if not (stated := _STATED.fullmatch(str(value).strip())):
        return None
    years = float(stated[1]) * (_DAYS[(stated[2] or "y").lower()] / _DAYS["y"])
    return round(years, 2) if years <= OLDEST else None


def age_on(day: str, born: str, layout: str) -> float | None:
    """From two dates that are written in a layout of `strptime`. None if either is no date."""
    try:
        then, birth = (datetime.datetime.strptime(text.strip(), layout) for text in (day, born))
    except ValueError:
        return None
    return stated_age(then.year - birth.year - ((then.month, then.day) < (birth.month, birth.day)))
