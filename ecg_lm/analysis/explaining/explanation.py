"""An explanation as a person reads it: the evidence by lead and wave, in words, and as the mean over a cohort."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import expit

from ...signal.conditioning import WORKING_RATE
from ...tokenization.wave.measuring import AFTER, BEFORE

if TYPE_CHECKING:
    import pandas as pd

TIMES = np.arange(-BEFORE, AFTER + 1) / WORKING_RATE  # of a template beat's points, in seconds from its centre
WAVE_NAMES = {"P": "the P wave", "QRS": "the QRS complex", "ST": "the ST segment", "T": "the T wave"}
RHYTHM, ALL_LEADS = "rhythm", "all"
LOG_ODDS, VALUE, LOG_HAZARD = "log odds", "value", "log hazard"

_ST_SHARE = 0.4  # of the time from the end of the complex to the end of T; about 120 ms at rest
_LONGEST_PR = 0.2  # seconds; so long before the next complex, the next P wave may have begun
_SMOOTHING = 0.012  # seconds; the components ripple, and so does their evidence
_LEAST_TOLD = 0.25  # of the largest contribution
_MOST_TOLD = 3
_ONE_WINDOW_EACH = "A long recording counts with one window: where a class is likeliest, or a value nearest its mean."


class Edges(NamedTuple):
    """Where a template beat's waves begin and end, in seconds from its centre, and the interval between beats."""

    qrs_on: float = -0.048
    qrs_off: float = 0.048
    t_off: float = 0.35
    rr: float = 0.9

    @property
    def st_off(self) -> float:
        return self.qrs_off + _ST_SHARE * (self.t_off - self.qrs_off)

    def waves(self) -> np.ndarray:
        """`(POINTS,)`, each one's wave. In a fast rhythm the first are the last beat's T, and the last the next P."""
        waves = np.array([*WAVE_NAMES])[np.searchsorted([self.qrs_on, self.qrs_off, self.st_off], TIMES)]
        waves[min(self.t_off - self.rr, self.qrs_on - _LONGEST_PR / 2) > TIMES] = "T"
        waves[max(self.rr + self.qrs_on - _LONGEST_PR, self.t_off) < TIMES] = "P"
        return waves


class LeadBeat(NamedTuple):
    """One lead's template beat, the reference's, and the evidence at each of their points. All are `(POINTS,)`."""

    beat: np.ndarray
    reference: np.ndarray
    evidence: np.ndarray

    @property
    def smooth_evidence(self) -> np.ndarray:
        return gaussian_filter1d(self.evidence, _SMOOTHING * WORKING_RATE)


class Strip(NamedTuple):
    """The time that was explained.

    Attributes:
        edges: `(groups + 1,)`, in seconds, between the beats and the seconds without one.
        evidence: `(groups,)`, each one's part of the rhythm's contribution.
        times: In seconds, of each of the `values`.
        values: The samples of `lead`; or if that is None, the interval before each beat in ms.
    """

    edges: np.ndarray
    evidence: np.ndarray
    times: np.ndarray
    values: np.ndarray
    lead: str | None


@dataclass
class Explanation:
    """Why a model gave a score. `print` it for the words, and draw it with `ecg_lm.report.write_explanation`.

    Attributes:
        label: The class or value that is explained.
        scale: What the scores are: "log odds" for a class, "value", or "log hazard".
        score: The recording's, or the mean over a cohort.
        reference_score: That of the reference, a normal beat in a steady rhythm on the same leads.
        contributions: A row for each `lead` and `wave` (P, QRS, ST or T) and one for the `rhythm`, the highest `value`
            first. The values add up to `score - reference_score`.
        leads: Each lead's template beat, the reference's, and the evidence along it. Empty if there is no template.
        in_millivolts: If not, each of those beats is of size one.
        edges: The boundaries of the waves.
        rhythm: What it is about the rhythm that counts most, in words.
        moved: Each lead's beat, moved until the answer changes. Empty if it never did or `rests_on_rhythm`,
            and for a cohort.
        strip: The time that was explained, with the rhythm's evidence for each beat. None for a cohort.
        is_answer: Whether the class is the model's answer at its thresholds. None for a value, and for a cohort.
        of_part: Whether the score is that of one window of a longer recording; in a cohort, of any recording.
        notes: What else the reader must know, such as which part of a long recording this is.
        leads_read: All the leads that the model read.
        recordings: How many the mean is over.
        left_out: For each recording of a cohort that could not be used, the reason.
    """

    label: str
    scale: str
    score: float
    reference_score: float
    contributions: "pd.DataFrame" = field(repr=False)
    leads: dict[str, LeadBeat] = field(repr=False)
    in_millivolts: bool = field(repr=False)
    edges: Edges = field(repr=False)
    rhythm: str = field(default="", repr=False)
    moved: dict[str, np.ndarray] = field(default_factory=dict, repr=False)
    strip: Strip | None = field(default=None, repr=False)
    is_answer: bool | None = None
    of_part: bool = False
    notes: list[str] = field(default_factory=list)
    leads_read: list[str] = field(default_factory=list, repr=False)
    recordings: int = 1
    left_out: list[str] = field(default_factory=list, repr=False)

    def __str__(self) -> str:
        return "\n".join([self.headline(), *self.sentences(), *self.notes])

    @property
    def rests_on_rhythm(self) -> bool:
        """Whether the rhythm made most of an answer. Only an absurd beat could then change it, so none is moved."""
        rhythm = self.contributions["value"][self.contributions["wave"] == RHYTHM].sum()
        return self.is_answer is not False and bool(rhythm / (self.score - self.reference_score or np.inf) > 0.5)

    def headline(self) -> str:
        """The score beside the reference's."""
        subject = self.label if self.recordings == 1 else f"{self.label}, mean of {self.recordings:,} recordings"
        if self.of_part and self.strip:
            subject += f", from {self.strip.edges[0]:,.0f} to {self.strip.edges[-1]:,.0f} s"
        if self.scale != LOG_ODDS:
            scale = "" if self.scale == VALUE else f"{self.scale} "
            return f"{subject}: {scale}{self.score:.4g}, against {self.reference_score:.4g} for the reference"
        odds = f"log odds {self.score:+.1f}, against {self.reference_score:+.1f} for the reference"
        if self.is_answer is None:
            return f"{subject}: {odds}"
        return f"{subject}: {'yes' if self.is_answer else 'no'}, probability {expit(self.score):.2f} ({odds})"

    def told(self) -> list[tuple[str, str, float]]:
        """The contributions worth telling: the largest few on the score's side, and the largest on the other."""
        side = 1 if self.score >= self.reference_score else -1
        rows = sorted(self.contributions.itertuples(index=False, name=None), key=lambda row: -abs(row[2]))
        large = [row for row in rows if abs(row[2]) > _LEAST_TOLD * abs(rows[0][2])]
        return [row for row in large if side * row[2] > 0][:_MOST_TOLD] + [row for row in large if side * row[2] < 0][
            :1
        ]

    def sentences(self) -> list[str]:
        """One for each of those."""
        up, down = ("for", "against") if self.scale == LOG_ODDS else ("raising", "lowering")
        subject = f"the hazard of {self.label}" if self.scale == LOG_HAZARD else self.label
        lines, last = [], None
        for lead, wave, value in self.told():
            side = up if value > 0 else down
            opening = "then" if side == last else f"most {side} {subject}"
            lines.append(f"{opening}: {self._describe(lead, wave, value)} ({self.signed(value)})")
            last = side
        return lines

    def signed(self, value: float) -> str:
        """A contribution, with as many decimals as give the largest one three digits."""
        largest = max(self.contributions["value"].abs().max(), 1 if self.scale == LOG_ODDS else 1e-6)
        return f"{value:+.{max(0, 2 - int(np.floor(np.log10(largest))))}f}"

    def _telling_point(self, lead: str, wave: str, value: float) -> int:
        """The point of a wave at which its evidence is strongest, and the beat most unlike the reference."""
        own = self.leads[lead]
        strength = np.sign(value) * own.smooth_evidence * np.abs(own.beat - own.reference)
        return int(np.where(self.edges.waves() == wave, strength, -np.inf).argmax())

    def _describe(self, lead: str, wave: str, value: float) -> str:
        if wave == RHYTHM:
            return ", ".join(filter(None, ["the rhythm", self.rhythm]))
        own, point = self.leads[lead], self._telling_point(lead, wave, value)
        gap = own.beat[point] - own.reference[point]
        amount = f"{abs(gap):.2f} mV" if self.in_millivolts else f"{abs(gap):.0%} of the beat's size"
        words = f"{WAVE_NAMES[wave]} in {lead}, {amount} {'higher' if gap > 0 else 'lower'} than in the reference"
        if wave == "QRS":
            words += f" {1000 * (TIMES[point] - self.edges.qrs_on):.0f} ms after its onset"
        return words


def contribution_table(values: dict[tuple[str, str], float]) -> "pd.DataFrame":
    """From a value for each lead and wave."""
    import pandas as pd  # it is slow to import

    rows = sorted(((lead, wave, float(value)) for (lead, wave), value in values.items()), key=lambda row: -row[2])
    return pd.DataFrame(rows, columns=["lead", "wave", "value"])


def mean_explanation(explanations: Iterable[Explanation]) -> Explanation:
    """Of one or more explanations of one label. It holds one at a time.

    A lead that a recording lacks contributes zero, so that the contributions still add up. Its beat is the mean over
    those that have it, in mV if any is.
    """
    count, totals, leads_read = 0, np.zeros(2 + len(Edges._fields)), dict[str, None]()
    values = defaultdict[tuple[str, str], float](float)
    beats = defaultdict[tuple[str, bool], np.ndarray](lambda: np.zeros((len(LeadBeat._fields), len(TIMES))))
    having, of_part = Counter[tuple[str, bool]](), False
    for last in explanations:
        count += 1
        of_part |= last.of_part
        totals += (last.score, last.reference_score, *last.edges)
        leads_read |= dict.fromkeys(last.leads_read)
        for lead, wave, value in last.contributions.itertuples(index=False):
            values[lead, wave] += value
        for lead, own in last.leads.items():
            beats[lead, last.in_millivolts] += own
            having[lead, last.in_millivolts] += 1
    if count == 1:
        return last
    leads, in_millivolts = {}, any(sized for _, sized in having)
    for lead in [lead for lead, sized in having if sized == in_millivolts]:
        beat, reference, _ = beats[lead, in_millivolts] / having[lead, in_millivolts]
        leads[lead] = LeadBeat(beat, reference, (beats[lead, True] + beats[lead, False])[2] / count)
    score, reference_score, *edges = (totals / count).tolist()
    table = contribution_table({key: value / count for key, value in values.items()})
    mean = Explanation(last.label, last.scale, score, reference_score, table, leads, in_millivolts, Edges(*edges))
    notes = [_ONE_WINDOW_EACH] * of_part
    return replace(mean, of_part=of_part, notes=notes, leads_read=[*leads_read], recordings=count)
