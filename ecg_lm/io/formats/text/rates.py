"""The sampling rate as a title spells it: a rate, an interval, or a bare frequency."""

import math
import re

from ...recording import MIN_RATE
from ...units import SECONDS

RATE_NAME = re.compile(
    r"(fs|sr|sfreq|srate|hz|freq(uency)?|rate|sampl(e|ing)[\s_]?(rate|freq(uency)?))([\s_]?[(\[]?hz[)\]]?)?", re.I
)
_VALUE = (
    r"(?<![\d.])(?P<value>\d{1,2}[ '’,.]\d{3}[.,]\d+|\d{1,2}[ '’]\d{3}(?!\d)|(?:\d+(?:[.,]\d+)?|\.\d+)(?:e[-+]?\d+)?)"
)
_HERTZ = r"(?:hz|her[tc]z?|герц|гц|ヘルツ|赫|헤르츠)"
_TIME_UNIT = "|".join(sorted(SECONDS, key=len, reverse=True))
_RATE_KEY = (
    r"(?:sampl[a-z]*[\s_.-]*(?:rate|freq[a-z]*)|\bfs\b|\bs(?:freq|rate)|\bsampl(?:ed|ing)(?: at)?|abtast\w+|messrate|"
    r"[ée]chantillonnage|muestreo|campionamento|amostragem|дискретизации|采样率|^\W*(?:freq(?:uency)?|rate)\b)"
)
_INTERVAL_KEY = r"(?:(?:sampl[a-z]*|time)[\s_]*(?:interval|period|step)|^\W*(?:interval|period|dt|isi|delta_?[tx]))"
_RATES = [
    re.compile(
        rf"{_RATE_KEY}[\W_]*?(?:(?:in )?(?P<before>k?)hz\W*?)?{_VALUE}\s*(?P<kilo>k?)(?!\s*(bpm|/min|bits?))", re.I
    ),
    re.compile(rf"(?P<before>){_VALUE}\s*(?P<kilo>k?)(?:sps\b|(?:samples?|sa?)(?:/| per )s(?:ec|econd)?\b)", re.I),
]
_INTERVALS = [
    re.compile(rf"{_INTERVAL_KEY}\W*?{_VALUE}\W{{0,2}}(?P<unit>{_TIME_UNIT})\b", re.I),
    re.compile(rf"{_INTERVAL_KEY}[\W_]*(?P<unit>{_TIME_UNIT})\b\W*?{_VALUE}", re.I),
    re.compile(rf"{_VALUE}\s*(?P<unit>{_TIME_UNIT})(?:/| per )sample", re.I),
]
_FREQUENCY = re.compile(rf"{_VALUE}\s*(?P<kilo>k?){_HERTZ}", re.I)
_NOT_A_RATE = re.compile(
    r"filt|notch|pass|mains|band|cut|corner|power|line|netz|heart|muscle|response|alias|stim|pac(e|ing)|resp|"
    r"(?<![a-z])([lhb]pf?|bw|ac|emg|low|high)(?![a-z])|[<>≤≥]|\d\s*(hz)?\s*([-–~]|to|\.\.)\s*\d+\s*k?hz",
    re.I,
)
_BARE = re.compile(r"(?:[\W_]|e[ck]g|lead|ii?|recorded|recording|data|signal|at|mv)*", re.I)
_HIGHEST_CORNER, _RATES_AMONG_CORNERS = 150, (125, 128, 130)
_LONGEST_LINE = 300


def _number(text: str, grouped_below: float = 0) -> float:
    """`1,000` is a thousand if as a decimal it would lie below `grouped_below`."""
    text = re.sub(r"[ '’]|[.,](?=\d{3}[.,])", "", text).replace(",", ".")
    grouped = re.fullmatch(r"[1-9]\d?\.\d{3}", text) and float(text) < grouped_below
    return float(text.replace(".", "") if grouped else text)


def _hertz(match: re.Match[str]) -> float:
    kilo = match["kilo"] or match.groupdict().get("before")
    return 1000 * _number(match["value"]) if kilo else _number(match["value"], MIN_RATE)


def _tidy(lines: list[str]) -> list[str]:
    return [" ".join(line[: 20 * _LONGEST_LINE].replace('"', "").split())[:_LONGEST_LINE] for line in lines]


def rate_of_interval(interval: float) -> float:
    """The rate for so many seconds between samples. An interval is often rounded, as 0.002778 is for 360 Hz."""
    rate = 1 / max(interval, 1e-12)
    return float(round(rate)) if math.isfinite(rate) and abs(rate - round(rate)) < 2e-4 * rate else rate


def stated_rates(lines: list[str]) -> set[float]:
    """The rates that are called one, or that follow from an interval between samples.

    >>> [stated_rates([line]) for line in ["Sampling rate: 1,000 Hz", "4 msec/sample", "LPF: 150 Hz", "Rate: 72"]]
    [{1000.0}, {250.0}, set(), set()]
    """
    rates = set()
    for line in _tidy(lines):
        if match := next(filter(None, (pattern.search(line) for pattern in _INTERVALS)), None):
            rate = rate_of_interval(_number(match["value"]) * SECONDS[match["unit"].lower()])
            rates |= {rate} if rate >= MIN_RATE else set()
        elif match := next(filter(None, (pattern.search(line) for pattern in _RATES)), None):
            vague = re.match(r"\W*(freq|rate)", line, re.I)  # as likely the mains' or the heart's
            if not vague or _hertz(match) > _HIGHEST_CORNER or (_hertz(match) >= 100 and re.search(_HERTZ, line, re.I)):
                rates.add(_hertz(match))
    return rates


def hinted_rates(lines: list[str]) -> set[float]:
    """Other frequencies, unless they may be a filter's. One that filters often have counts only if it stands alone."""
    rates = set()
    for part in (part for line in _tidy(lines) for part in re.split(r"(?<=hz)[,;]", line, flags=re.I)):
        if (match := _FREQUENCY.search(part)) and not _NOT_A_RATE.search(part):
            rate = _hertz(match)
            alone = _BARE.fullmatch(_FREQUENCY.sub("", part)[:24])
            if rate > _HIGHEST_CORNER or rate in _RATES_AMONG_CORNERS or (alone and rate > 60 and rate != 150):
                rates.add(rate)
    return rates
