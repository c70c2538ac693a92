"""The parts of the corpus. Each is made from the training side of its databases, and cached."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ...data import load_database
from ...data.database import Row
from ...data.short import RHYTHM_LABELS, STATEMENTS, SUPERCLASSES
from ...io.leads import STANDARD_LEADS
from ...signal.conditioning import RATE
from ...tokenization.wave_v2.rebuild import read_moments
from ..artefacts import noise_stock
from ..detector import CUDB_RECORDS, VFDB_RECORDS, every_row
from ..made_hearts import log_uniform
from ..sources import independent_qtdb, ptbxl_sample, rows, training_noise
from . import annotated
from .cache import cached
from .scenes import (
    AF,
    FLUTTER,
    TICK,
    YES,
    Example,
    N,
    Q,
    Scene,
    in_windows,
    noise_scene,
    spoiled,
    tokenized,
    with_artefact,
)
from .staged import foil_script, invented_script, recorded_script, staged_scene, with_passing_block

# What is known of a whole recording: 1, 0, or NaN. `facts` has these columns, then the age.
FACTS = (*STATEMENTS, *(f"superclass {name}" for name in SUPERCLASSES), *RHYTHM_LABELS, "female")
WINDOW_MOMENTS = 64
_LEAD_ODDS = np.array([4, 5, 1, 0.5, 1, 1, 2, 1, 1, 1, 2, 1]) / 20.5  # of being the one lead that a device has
_HOLTER_EXCERPTS, _STAGED_SCENES, _EXCERPTS_A_PATIENT, _EXCERPTS_AN_ALARM = 7000, 14_000, 110, 8
_FOILS = 3000


def _facts(names: Sequence[str], present: Sequence[str], age: float = np.nan) -> np.ndarray:
    """`names` are known, and of those the `present` ones hold."""
    facts = np.full(len(FACTS) + 1, np.nan, np.float32)
    facts[[FACTS.index(name) for name in names]] = [name in present for name in names]
    facts[-1] = age
    return facts


def ptbxl_facts(row: Row) -> np.ndarray:
    present = [*row["statements"], *(f"superclass {SUPERCLASSES[i]}" for i in row["labels"]), str(row["sex"])]
    return _facts([name for name in FACTS if name not in RHYTHM_LABELS], present, row["age"])


def _some_leads(scene: Scene, rng: np.random.Generator) -> Scene:
    """One lead or two. A Holter's names say little, so they are often dropped, and then a lead may be inverted."""
    count = min(len(scene.leads), 1 if rng.random() < 0.5 else 2)
    if len(scene.leads) == len(STANDARD_LEADS):
        return scene.only(rng.choice(len(scene.leads), count, replace=False, p=_LEAD_ODDS))
    scene = scene.only(rng.permutation(len(scene.leads))[:count] if rng.random() < 0.4 else range(count))
    if rng.random() < 0.5:
        return scene
    gains = rng.choice([-1, 1, 1], (count, 1)) * np.exp(rng.normal(0, 0.3, (count, 1)))
    return replace(scene, signal=(scene.signal * gains).astype(np.float32), leads=["?"] * count)


def _excerpt(scene: Scene, seconds: float, rng: np.random.Generator) -> Scene:
    """A random piece. Many hold an ectopic beat or a named rhythm, the rarer ones as often as the common."""
    length, draw = int(seconds * RATE), rng.random()
    choices = [scene.peaks[scene.labels == label] for label in range(N + 1, N + 4)] if draw < 0.4 else []
    if 0.4 <= draw < 0.7:
        choices = [np.flatnonzero(column[::8] >= YES) * 8 * TICK for column in scene.rhythms.T]
    choices = [times for times in choices if len(times)]
    centre = rng.choice(choices[rng.integers(len(choices))]) if choices else rng.integers(scene.length)
    return scene.crop(int(centre) - int(rng.uniform(0.1, 0.9) * length), length)


class Corpus:
    """Each method gives a list of examples, as `scenes.tokenized` describes them."""

    def __init__(self, tokenizer: Any, data_dir: str | None, seed: int) -> None:
        self.tokenizer, self.data_dir, self.seed = tokenizer, data_dir, seed

    def _cached(self, name: str, make: Callable[[np.random.Generator], Iterator[Example]]) -> list[Example]:
        rng = np.random.default_rng([self.seed, *name.encode()])
        return cached(f"{name}-{self.tokenizer.vocabulary.fingerprint}-{self.seed}", lambda: make(rng))

    @cached_property
    def stock(self) -> np.ndarray:
        noises = training_noise(self.data_dir, RATE)
        return noise_stock(noises, 3000, int(40 * RATE), np.random.default_rng(self.seed))

    @cached_property
    def _holter_scenes(self) -> list[Scene]:
        """Record 201 is left out: it is the same person as 202, which is in DS2."""
        mitdb = [row for row in rows("mitdb", self.data_dir, "ds1", "paced") if row["record"] != "201"]
        others = rows("svdb", self.data_dir, "train", "validation") + independent_qtdb(self.data_dir)
        return [*map(annotated.mitdb_scene, mitdb), *map(annotated.beats_scene, others)]

    @cached_property
    def _donors(self) -> tuple[list[Scene], list[Scene]]:
        sample = ptbxl_sample(self.data_dir, {"SR": 2200, "PVC": 500, "CLBBB": 120, "CRBBB": 150})
        resting = [annotated.ptbxl_scene(row) for row in sample if "SR" in row["statements"]]
        return resting, [scene for scene in self._holter_scenes if not (scene.rhythms[:, [AF, FLUTTER]] == YES).any()]

    def _donor(self, rng: np.random.Generator) -> Scene:
        """Someone in sinus rhythm, whose beats can play a script."""
        resting, holters = self._donors
        donor = resting[rng.integers(len(resting))]
        return _excerpt(holters[rng.integers(len(holters))], 40, rng) if rng.random() < 0.25 else donor

    def _windows(self, scene: Scene, rng: np.random.Generator, stretch: float = 0.12) -> list[Example]:
        scene = spoiled(scene, self.stock, rng, 0.25)
        if rng.random() < 0.2:
            scene = with_artefact(scene, self.stock, rng)
        return in_windows(tokenized(self.tokenizer, scene, np.exp(rng.uniform(-stretch, stretch))), WINDOW_MOMENTS)

    def _usual_beats(self, ids: np.ndarray) -> np.ndarray:
        """`(leads * values,)`: the size and components of each standard lead's first usual beat; NaN if it has none."""
        scheme, ids = self.tokenizer.scheme, ids.astype(np.int64)
        fields = ["SIZE", *scheme.components]
        values = np.full((len(STANDARD_LEADS) + 1, len(fields)), np.nan, np.float16)
        usual = np.flatnonzero(np.isin(ids, scheme.field_ids["USUAL"]))
        words = read_moments(scheme, ids[usual[0] :])[0].leads if len(usual) else []
        for word in words:
            values[int(word["LEAD_"])] = [word.get(field, np.nan) for field in fields]
        return values[:-1].ravel()

    def ptbxl(self, split: str = "train") -> list[Example]:
        """Each record, with its `facts` and `usual` beats. For training also twice spoiled, mostly on few leads."""

        def make(rng: np.random.Generator) -> Iterator[Example]:
            for row in load_database("ptbxl", self.data_dir, split=split):
                scene = annotated.ptbxl_scene(row)
                clean = tokenized(self.tokenizer, scene)
                known = {"facts": ptbxl_facts(row), "usual": self._usual_beats(clean["input_ids"])}
                yield clean | known
                if split != "train":
                    continue
                for few in (rng.random() < 0.5, True):
                    part = (_some_leads(scene, rng) if few else scene).crop(
                        int(rng.integers(int(2 * RATE))), int(rng.uniform(7, 10) * RATE)
                    )
                    yield (
                        tokenized(self.tokenizer, spoiled(part, self.stock, rng, 0.12), np.exp(rng.normal(0, 0.035)))
                        | known
                    )

        return self._cached(f"ptbxl-{split}", make)

    def challenge(self, split: str = "train") -> list[Example]:
        """Each record, with its `facts`. For training also twice trimmed, a little spoiled, and maybe inverted."""

        def make(rng: np.random.Generator) -> Iterator[Example]:
            for row in load_database("cinc2017", self.data_dir, split=split):
                scene = annotated.challenge_scene(row)
                known = {"facts": _facts(RHYTHM_LABELS, [RHYTHM_LABELS[row["label"]]])}
                yield tokenized(self.tokenizer, scene) | known
                for _ in range(2 if split == "train" else 0):
                    part = spoiled(
                        scene.crop(int(rng.integers(int(RATE))), scene.length - int(RATE)), self.stock, rng, 0
                    )
                    part.signal *= rng.choice([-1, 1, 1])
                    yield tokenized(self.tokenizer, part, np.exp(rng.normal(0, 0.025))) | known

        return self._cached(f"cinc2017-{split}", make)

    def holters(self) -> list[Example]:
        """Windows of MIT-BIH, svdb and QTDB. Long records with many ectopic beats are drawn more."""

        def make(rng: np.random.Generator) -> Iterator[Example]:
            scenes = self._holter_scenes
            odds = np.array([len(s.leads) * (4 + np.isin(s.labels, (1, 2, 3)).sum() ** 0.4) for s in scenes])
            for index in rng.choice(len(scenes), _HOLTER_EXCERPTS, p=odds / odds.sum()):
                yield from self._windows(
                    _some_leads(_excerpt(scenes[index], rng.choice([10, 30, 150, 150]), rng), rng), rng
                )

        return self._cached("holters", make)

    def staged(self) -> list[Example]:
        """Invented rhythms, and ltafdb's real ones, played with the beats of PTB-XL and the Holters."""

        def make(rng: np.random.Generator) -> Iterator[Example]:
            timings = list(load_database("ltafdb", self.data_dir, split="train", signals=False))
            for _ in range(_STAGED_SCENES):
                donor = self._donor(rng)
                seconds = rng.choice([10, 45, 45, 90])
                real = rng.random() < 0.45
                script = (
                    recorded_script(timings[rng.integers(len(timings))], seconds, rng)
                    if real
                    else invented_script(seconds + 3, rng)
                )
                if seconds > 10 or rng.random() < 0.5:
                    donor = _some_leads(donor, rng)
                if script and (scene := staged_scene(script, donor, rng)):
                    yield from self._windows(scene.crop(0 if real else int(3 * RATE), int(seconds * RATE)), rng, 0.04)

        return self._cached("staged", make)

    def foils(self) -> list[Example]:
        """What is not AF but looks like it, staged and from afpdb; and strips of nothing but noise."""

        def make(rng: np.random.Generator) -> Iterator[Example]:
            for _ in range(_FOILS):
                donor, seconds = self._donor(rng), rng.choice([10, 45, 90])
                donor = _some_leads(donor, rng) if seconds > 10 or rng.random() < 0.3 else donor
                if scene := staged_scene(foil_script(seconds + 3, rng), donor, rng):
                    yield from self._windows(scene.crop(int(3 * RATE), int(seconds * RATE)), rng, 0.04)
            for row in load_database("afpdb", self.data_dir, split="all"):
                if row["label"] > 0 and len(row["leads"]):
                    scene = annotated.afpdb_scene(row)
                    steps = np.abs(np.diff(np.log(np.diff(row["peaks"]) + 1)))
                    for beat in rng.choice(len(steps), 12, p=(steps**2 + 1e-9) / (steps**2 + 1e-9).sum()):
                        start = int((row["peaks"][beat] / row["sampling_rate"] - 20) * RATE)
                        yield from self._windows(_some_leads(scene.crop(start, int(40 * RATE)), rng), rng)
            for _ in range(_FOILS // 3):
                yield tokenized(self.tokenizer, noise_scene(self.stock, rng))

        return self._cached("foils", make)

    def blocked(self) -> list[Example]:
        """Sinus rhythm that is fast, or has bundle branch block always or at times: no VT, flutter or V beats."""

        def make(rng: np.random.Generator) -> Iterator[Example]:
            counts = {"CLBBB": 300, "CRBBB": 300, "IVCD": 100, "WPW": 50, "STACH": 300, "SR": 300}
            sample = (row for row in ptbxl_sample(self.data_dir, counts) if {"SR", "STACH"} & set(row["statements"]))
            scenes = [annotated.ptbxl_scene(row) for row in sample]
            for _ in range(2 * len(scenes)):
                holter = self._holter_scenes[rng.integers(len(self._holter_scenes))]
                scenes.append(holter.crop(int(rng.integers(holter.length)), int(45 * RATE)))
            for scene in scenes:
                if len(scene.peaks) > 4 and np.isin(scene.labels, (N, Q)).mean() > 0.95:
                    speed = np.clip(np.median(np.diff(scene.peaks)) / RATE * rng.uniform(70, 145) / 60, 0.9, 1.5)
                    if rng.random() < (0.6 if scene.complete else 0.2):
                        scene = with_passing_block(scene, speed, rng)
                    scene = _some_leads(scene, rng) if len(scene.leads) > 2 or rng.random() < 0.5 else scene
                    yield tokenized(self.tokenizer, spoiled(scene, self.stock, rng, 0.15), speed)

        return self._cached("blocked", make)

    def patient(self, row: Row) -> list[Example]:
        """Windows of one record of vfdb, cudb or the 2015 alarms."""
        database = row["patient"].partition("/")[0]

        def make(rng: np.random.Generator) -> Iterator[Example]:
            if database == "cinc2015":
                scene = annotated.alarm_scene(row)
                for copy in range(_EXCERPTS_AN_ALARM):
                    part = spoiled(_some_leads(scene, rng), self.stock, rng, 0) if copy else scene
                    length = int(rng.uniform(18, 32) * RATE)
                    part = part.crop(part.length - length, length)
                    yield tokenized(self.tokenizer, part, np.exp(rng.normal(0, 0.03)))
                return
            scene = annotated.vfdb_scene(row) if database == "vfdb" else annotated.cudb_scene(row)
            for _ in range(_EXCERPTS_A_PATIENT // (1 if database == "vfdb" else 2)):
                yield from self._windows(_some_leads(_excerpt(scene, log_uniform(10, 60, rng), rng), rng), rng, 0.2)

        return self._cached(f"{database}-{row['record']}", make)

    def arrests(self) -> list[Example]:
        """The patients with VF whom the detector learned from."""
        every = every_row("vfdb", self.data_dir) + every_row("cudb", self.data_dir)
        return [window for row in every if row["record"] in VFDB_RECORDS + CUDB_RECORDS for window in self.patient(row)]
