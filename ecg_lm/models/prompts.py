"""From a prompt to its score for each recording.

A sentence encoder hardly tells "no AF" from "AF", so "and", "or" and negation are read here, and each finding is
scored alone.
"""

import re
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from ..errors import EcgError, EcgWarning
from .modeling_text import EcgTextModel

_NEAR = 0.55  # the cosine to the nearest known finding below which a prompt is about something else
_A_FINDING = 0.72  # ... and from which a part of a prompt is a finding of its own
_NAMED = 3
_LEADING_NO = re.compile(
    r"(?:no|not|without|absent|absence of|free of|negative for|non)\b[ -]*(?:(?:evidence|signs?) of )?"
)
_TRAILING_NO = re.compile(r"(?:[ ,]+(?:is |are )?(?:ruled out|excluded|absent|not (?:present|seen|found))|[ -]free)$")
_NEGATION = re.compile(
    r"\b(?:no|not|non|nor|neither|never|none|without|except|excluding|absent|absence|lacks?|lacking)\b|n't"
)
_NONSPECIFIC = re.compile(r"\bnon[ -]specific")
_AND = re.compile(r"(,? (?:and|with|plus|but|&|\+) |[,;.] |,? (?=without |no |not ))")
_OR = re.compile(r"(,? n?or )")
_FILLERS = frozenset(
    """a an the of in on at to by for from is are has have there this that with and or ecg ekg electrocardiogram
    recording record patient shows showing present seen evidence sign finding pattern heart cardiac""".split()  # noqa: SIM905
)


def plain(text: str) -> str:
    """In lower case and American spelling, with single spaces."""
    text = " ".join(text.lower().split()).strip(" .!?").replace("aemi", "emi").replace("isation", "ization")
    return _NONSPECIFIC.sub("nonspecific", text)


def words_of(text: str) -> list[str]:
    """Those that carry meaning, without a plural's ending."""
    words = (word.removesuffix("s") if len(word) > 3 else word for word in re.findall(r"[^\W\d_]+", plain(text)))
    return [word for word in words if word not in _FILLERS]


class Term(NamedTuple):
    """A finding that must be there, or must not."""

    finding: str
    absent: bool = False


Query = list[list[Term]]  # all of the lists must hold, and of each list any term


def _term(text: str) -> Term:
    for negation in (_LEADING_NO.match(text), _TRAILING_NO.search(text)):
        if negation:
            return Term(text[: negation.start()] + text[negation.end() :], absent=True)
    return Term(text)


class PromptReader:
    """Reads prompts for one model, and keeps a sentence in `doubts` for each finding that it cannot know."""

    def __init__(self, model: EcgTextModel) -> None:
        self.model = model
        self.doubts: list[str] = []
        self._findings, self._words = set(model.config.findings), set(model.config.known_words)

    def _likeness(self, text: str) -> torch.Tensor:
        """`(known findings,)`."""
        return self.model.finding_vectors.float() @ self.model.sentence_vectors([text])[0]

    def _stands_alone(self, part: str) -> bool:
        if _term(part).absent or part in self._findings:
            return True
        return len(part) > 3 and float(self._likeness(part).max()) >= _A_FINDING

    def _split(self, text: str, joiner: re.Pattern[str]) -> list[str]:
        """At each joiner that has a finding on either side. "ST and T changes" stays whole."""
        if text in self._findings:
            return [text]
        first, *rest = joiner.split(text)
        parts = [first]
        for joint, part in zip(rest[::2], rest[1::2], strict=True):
            if _term(part).absent or (self._stands_alone(parts[-1]) and self._stands_alone(part)):
                parts.append(part)
            else:
                parts[-1] += joint + part
        return parts

    def _check(self, prompt: str, finding: str) -> None:
        if finding in self._findings:
            return
        if not re.search(r"\w", finding) or _NEGATION.search(finding):
            raise EcgError(
                f"The prompt {prompt!r} has a negation that cannot be read. Put 'no' straight before a finding, "
                "as in 'sinus rhythm and no left axis deviation'."
            )
        likeness = self._likeness(finding)
        unknown = [word for word in words_of(finding) if word not in self._words]
        if unknown or not words_of(finding) or likeness.max() < _NEAR:
            nearest = ", ".join(repr(self.model.config.findings[i]) for i in likeness.argsort(descending=True)[:_NAMED])
            cause = f"never said {', '.join(map(repr, unknown))}" if unknown else "said nothing like it"
            message = f"The scores for {finding!r} may mean nothing: the training reports {cause}."
            self.doubts.append(f"{message} The nearest known findings are {nearest}.")

    def read(self, prompt: str) -> Query:
        if not isinstance(prompt, str) or not re.search(r"\w", prompt):
            raise EcgError("The prompt is empty. Name a finding, such as 'atrial fibrillation'.")
        query: Query = []
        for clause in self._split(re.sub(r"^neither ", "no ", plain(prompt)), _AND):
            terms = [Term(part) if part in self._findings else _term(part) for part in self._split(clause, _OR)]
            if terms[0].absent:  # "no AF or flutter" denies both
                query += [[term._replace(absent=True)] for term in terms]
            else:
                query.append(terms)
        for terms in query:
            for term in terms:
                self._check(prompt, term.finding)
        return query


class Prompts:
    """Some prompts, read and embedded once. Call it on recordings' features to get `(recordings, prompts)` scores."""

    def __init__(self, model: EcgTextModel, prompts: Sequence[str]) -> None:
        if not len(prompts):
            raise EcgError("There are no prompts. Name at least one finding, such as 'atrial fibrillation'.")
        reader = PromptReader(model)
        self.queries, self.doubts = list(map(reader.read, prompts)), reader.doubts
        self.findings = sorted({term.finding for query in self.queries for terms in query for term in terms})
        with torch.no_grad():
            directions = model.text_projection(model.sentence_vectors(self.findings).to(model.dtype))
            self._weights = (directions * model.logit_scale.exp()).float().cpu().numpy()
            self._bias = float(model.logit_bias)

    def warn(self) -> None:
        """Of each prompt that is about something which the model never learned."""
        for doubt in self.doubts:
            warnings.warn(doubt, EcgWarning, stacklevel=3)

    def __call__(self, features: np.ndarray) -> np.ndarray:
        """The findings of a prompt are taken to be independent."""
        logits = (features @ self._weights.T / np.linalg.norm(features, axis=1, keepdims=True)).astype(
            float
        ) + self._bias
        present = dict(zip(self.findings, 1 / (1 + np.exp(-logits.T)), strict=True))

        def any_of(terms: list[Term]) -> np.ndarray:
            failing = [present[term.finding] if term.absent else 1 - present[term.finding] for term in terms]
            return 1 - np.prod(failing, axis=0)

        return np.stack([np.prod([any_of(terms) for terms in query], axis=0) for query in self.queries], axis=1)
