"""From a prompt to its score for each recording.

A sentence encoder hardly tells "no AF" from "AF", and takes a finding that the model never learned for a like-sounding
one. So "and", "or" and negation are read here, each finding is scored alone, and anything else is refused.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import expit

from ..errors import EcgError
from .modeling_text import EcgTextModel

MOST_CHARACTERS = 500  # of a prompt
# Cosines in the shared space, chosen on the prompts of the words benchmark and of the tests: from which a text is taken
# for a known phrase, and from which two known phrases name one finding.
_TAKEN_FOR, _SYNONYMS = 0.7, 0.85
_STEM_LETTERS = 5  # which "atria" and "atrial", or "depressed" and "depression", share
_NAMED = 3  # known findings that a refusal offers

_LEADING_NO = re.compile(
    r"(?:no|not|neither|without|absent|absence of|free of|negative for|non)\b[ -]*(?:(?:evidence|signs?) of )?"
)
_TRAILING_NO = re.compile(
    r"(?:[ ,:]+(?:is |are )?(?:ruled out|excluded|absent|negative|not (?:present|seen|found))|[ -]free|-negative)$"
)
_NEGATION = re.compile(
    r"\b(?:no|not|non|nor|neither|never|none|without|except|excluding|absent|absence|lacks?|lacking|neg)\b|n't"
)
_SYMBOL = re.compile(r"[^\w '-]|(?<!\w)-|-(?!\w)|\b(?:and|or)\b")  # as in "-AF", "AF/flutter" and "AF or"
_NONSPECIFIC = re.compile(r"\bnon[ -]specific")
_AND = re.compile(r"(,? (?:and|with|plus|but|&|\+) |[,;.] |(?<! or)(?<! nor),? (?=without |no |not ))")
_OR = re.compile(r"(,? n?or )")
_LISTING = re.compile(r",|,? (?:and|plus|&|\+)")  # the joiners that do not show how far an "or" or a "no" reaches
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


def _stems(text: str) -> frozenset[str]:
    """With its numbers, since a rate above 150 is not one above 100."""
    return frozenset([*(word[:_STEM_LETTERS] for word in words_of(text)), *re.findall(r"\d+", text)])


def check_length(prompt: object) -> None:
    """Refuse an empty prompt or a long one, which takes no model."""
    if isinstance(prompt, str) and len(prompt) > MOST_CHARACTERS:
        raise EcgError(f"A prompt has {len(prompt):,} characters. Name a few findings, in at most {MOST_CHARACTERS}.")
    if not isinstance(prompt, str) or not re.search(r"\w", prompt):
        raise EcgError("The prompt is empty. Name a finding, such as 'atrial fibrillation'.")


@torch.no_grad()
def text_directions(model: EcgTextModel, texts: Sequence[str]) -> np.ndarray:
    """`(texts, projection_dim)`, of length one. Each text is taken whole."""
    return model.text_projection(model.sentence_vectors(texts).to(model.logit_scale)).float().cpu().numpy()


class KnownFindings:
    """The findings that a model learned, in any wording that their own words make up."""

    def __init__(self, model: EcgTextModel) -> None:
        self.model, self.phrases = model, list(model.config.findings)
        self._stems = list(map(_stems, self.phrases))
        self._verdicts = dict.fromkeys(self.phrases, True)
        with torch.no_grad():
            self._directions = model.text_projection(model.finding_vectors).float().cpu().numpy()

    def __contains__(self, text: str) -> bool:
        """The text must hold a phrase that the model takes it for, and add only words of that phrase's synonyms.

        So "ventricular fibrillation" is not known, nor is "ventricular tachycardia", though "tachycardia" is.
        The general end of such a phrase is known too, as "hypertrophy" is by "left ventricular hypertrophy".
        """
        if text not in self._verdicts:
            own, (direction,) = _stems(text), text_directions(self.model, [text])
            alike = np.flatnonzero(self._directions @ direction >= _TAKEN_FOR).tolist()
            covered = any(self._stems[i] and self._stems[i] <= own <= self._synonyms_stems(i) for i in alike)
            general = any(self.phrases[i].endswith(f" {text}") for i in alike)
            self._verdicts[text] = (covered or general) and set(words_of(text)) <= set(self.model.config.known_words)
        return self._verdicts[text]

    def _synonyms_stems(self, phrase: int) -> set[str]:
        synonyms = np.flatnonzero(self._directions @ self._directions[phrase] >= _SYNONYMS)
        return {stem for i in synonyms for stem in self._stems[i]}

    def nearest(self, text: str) -> list[str]:
        """Those that sound most like a text."""
        likeness = self.model.finding_vectors.float() @ self.model.sentence_vectors([text])[0]
        return [self.phrases[i] for i in likeness.argsort(descending=True)[:_NAMED]]


class Term(NamedTuple):
    """A finding that must be there, or must not."""

    finding: str
    absent: bool = False


Query = list[list[Term]]  # all of the lists must hold, and of each list any term


def _unclear(text: str) -> EcgError:
    return EcgError(
        f"The logic of {text!r} can be read in two ways. Give each finding its own 'no', write 'A or B or C' in full, "
        "and part what must all hold with semicolons, as in 'LBBB or RBBB; no AF; no flutter'."
    )


class PromptReader:
    """Reads prompts for one model."""

    def __init__(self, model: EcgTextModel) -> None:
        self.known = KnownFindings(model)

    def read(self, prompt: str) -> Query:
        check_length(prompt)
        text = re.sub(r"\bw/o\b", "without", plain(re.sub(r"^\s*!\s*", "no ", prompt))).replace("w/ ", "with ")
        clauses, joiners = self._split(text, _AND)
        read = list(map(self._clause, clauses))
        for at, joiner in enumerate(joiners):
            in_a_list = _LISTING.fullmatch(joiner.rstrip()) and max(len(read[at][-1]), len(read[at + 1][0])) > 1
            before, after = read[at][0][0].absent, read[at + 1][-1][-1].absent
            leads = before and not after and joiner == ", " and _LEADING_NO.match(clauses[at])
            trails = after and not before and "and" in joiner and _TRAILING_NO.search(clauses[at + 1])
            if in_a_list or leads or trails:  # "A, B or C"; "no A, B"; "A and B ruled out"
                raise _unclear(text)
        query = [terms for own in read for terms in own]
        findings = [term.finding for terms in query for term in terms]
        if len(set(findings)) < len(findings):
            raise EcgError(f"The prompt {prompt!r} names a finding twice. Name each once.")
        for finding in findings:
            self._check(prompt, finding)
        return query

    def _term(self, text: str) -> Term:
        """A negative T wave is a finding, and not the lack of one."""
        negation = _LEADING_NO.match(text) or _TRAILING_NO.search(text)
        if not negation or text in self.known.phrases or (text.endswith("negative") and text in self.known):
            return Term(text)
        return Term(text[: negation.start()] + text[negation.end() :], absent=True)

    def _split(self, text: str, joiner: re.Pattern[str]) -> tuple[list[str], list[str]]:
        """The parts, and the joiners between them. A finding such as "ST and T wave changes" stays whole."""
        pieces = joiner.split(text)  # parts and joiners in turn
        parts, joiners, first = [], [], 0
        while first < len(pieces):
            ends = range(len(pieces), first + 1, -2)
            last = next((end for end in ends if self._is_whole("".join(pieces[first:end]))), first + 1)
            parts.append("".join(pieces[first:last]))
            joiners += pieces[last : last + 1]
            first = last + 1
        return parts, joiners

    def _is_whole(self, text: str) -> bool:
        """Whether it is one known phrase, or its negation, though it holds a joiner."""
        finding = _TRAILING_NO.sub("", text[negation.end() :] if (negation := _LEADING_NO.match(text)) else text)
        return text in self.known.phrases or finding in self.known.phrases

    def _clause(self, text: str) -> Query:
        """Findings that "or" or "nor" joins."""
        parts, joiners = self._split(text.removeprefix("either "), _OR)
        terms = list(map(self._term, parts))
        absent = [term.absent for term in terms]
        has_nor = any("nor" in joiner for joiner in joiners)
        denies_all = absent[0] and _LEADING_NO.match(parts[0]) and not any(absent[1:])  # "no AF or flutter"
        if denies_all:
            return [[term._replace(absent=True)] for term in terms]
        ends_with_no = len(terms) > 1 and absent[-1] and not _LEADING_NO.match(parts[-1])
        if has_nor or (not all(absent) and (ends_with_no or any(absent[:-1]))):  # "AF or flutter ruled out"
            raise _unclear(text)
        return [terms]

    def _check(self, prompt: str, finding: str) -> None:
        if finding in self.known.phrases:
            return
        if not re.search(r"\w", finding) or _NEGATION.search(finding) or _SYMBOL.search(finding):
            raise EcgError(
                f"The prompt {prompt!r} has a negation or a sign that cannot be read. Join findings with 'and' or "
                "'or', and put 'no' straight before one, as in 'sinus rhythm and no left axis deviation'."
            )
        if finding not in self.known:
            raise EcgError(
                f"The model does not know {finding!r}, and would take it for something else. The nearest known "
                f"findings are {', '.join(map(repr, self.known.nearest(finding)))}; its config.json lists them all."
            )


class Prompts:
    """Some prompts, read and embedded once. Call it on recordings' features to get `(recordings, prompts)` scores."""

    def __init__(self, model: EcgTextModel, prompts: Sequence[str]) -> None:
        if not len(prompts):
            raise EcgError("There are no prompts. Name at least one finding, such as 'atrial fibrillation'.")
        for prompt in prompts:
            check_length(prompt)
        self.queries = list(map(PromptReader(model).read, prompts))
        self.findings = sorted({term.finding for query in self.queries for terms in query for term in terms})
        self._weights = text_directions(model, self.findings) * model.logit_scale.exp().item()
        self._bias = model.logit_bias.item()

    def __call__(self, features: np.ndarray) -> np.ndarray:
        """The findings of a prompt are taken to be independent."""
        logits = features @ self._weights.T / np.linalg.norm(features, axis=1, keepdims=True)
        present = dict(zip(self.findings, expit(logits.T.astype(float) + self._bias), strict=True))

        def any_of(terms: list[Term]) -> np.ndarray:
            failing = [present[term.finding] if term.absent else 1 - present[term.finding] for term in terms]
            return 1 - np.prod(failing, axis=0)

        return np.stack([np.prod([any_of(terms) for terms in query], axis=0) for query in self.queries], axis=1)
