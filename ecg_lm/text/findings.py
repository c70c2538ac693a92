"""What a set of reports teaches: its common findings, and for each recording whether each holds."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..data.reports import split_findings
from ..models.text.modeling_text import EcgTextModel
from ..models.text.prompts import plain, words_of

_MOST_FINDINGS = 400
_SAYS_THE_SAME = 0.7  # the cosine from which another finding of a report leaves this one unknown, not absent


class Findings(NamedTuple):
    """Each finding has one or more wordings. `truth` is `(recordings, findings)`: 1, 0, or NaN where it is unknown."""

    wordings: list[list[str]]
    truth: np.ndarray

    def beside(self, other: "Findings") -> "Findings":
        return Findings(self.wordings + other.wordings, np.hstack([self.truth, other.truth]))

    @property
    def phrases(self) -> list[str]:
        return [wording for wordings in self.wordings for wording in wordings]


def common_words(texts: Iterable[str], fewest: int) -> list[str]:
    """Those that at least so many texts have."""
    counts = Counter(word for text in texts for word in set(words_of(text)))
    return [word for word, count in counts.items() if count >= fewest]


def reported_findings(model: EcgTextModel, reports: Sequence[str], fewest: int) -> Findings:
    """The findings that at least so many reports name. An empty report says nothing of any."""
    each = [[plain(finding) for finding in split_findings(report)] for report in reports]
    counts = Counter(finding for findings in each for finding in set(findings))
    common = [finding for finding, count in counts.most_common(_MOST_FINDINGS) if count >= fewest and words_of(finding)]
    truth = np.full((len(reports), len(common)), np.nan, np.float32)
    if not common:
        return Findings([], truth)
    vectors = model.sentence_vectors(common).cpu().numpy()
    alike = vectors @ vectors.T > _SAYS_THE_SAME
    for row, findings in enumerate(each):
        if findings:
            text = " ".join(findings)
            named = np.array([finding in text for finding in common])
            truth[row] = np.where(named, 1, np.where(alike[named].any(axis=0), np.nan, 0))
    return Findings([[finding] for finding in common], truth)
