"""The kinds of token that describe a beat, and the wave tokenizer's settings."""

from dataclasses import asdict, dataclass, fields
from typing import Any

from ...errors import EcgError, check_choice
from ...signal.peaks import PEAK_METHODS
from ..wave_shared.bins import Scale
from ..wave_shared.clustering import check_clustering

# A saved vocabulary holds its own copy of these two tables, so changing them does not change its ids.
_RATIO = Scale(-1.2, 1.2, 49, 0.08)
SCALES = {
    "RR": Scale(-1.6, 1.2, 96),
    "STEP": Scale(-1.4, 1.4, 49, 0.04),
    "NEAR": _RATIO,
    "FAR": _RATIO,
    "SLOW": Scale(-1.6, 0.6, 40, 0.12),
    "PDIST": Scale(-6, -1, 20),
    "PODD": Scale(-1.2, 2.8, 20),
    "PMATCH": Scale(-1.8, 3.2, 24),
    "PLAST": Scale(-1.8, 3.2, 20),
    "PSIZE": Scale(-6, -1.5, 16),
    "QDIST": Scale(-5, 0, 24),
    "QODD": Scale(-1, 4, 20),
    "QMATCH": Scale(-2, 3.8, 24),
    "QLAST": Scale(-5, 0, 20),
    "QSIZE": Scale(-1.5, 1.5, 25, 0.15),
    "QWIDE": Scale(-1.1, 1.3, 25, 0.15),
    "QBASE": Scale(0, 2, 16),
    "TDIST": Scale(-5.5, 0, 20),
    "HISS": Scale(-5.5, -0.5, 16),
}
# Shapes are clustered as tanh(value / limit), so that a few huge artefacts do not take all the clusters.
SHAPE_LIMITS = {"P": 0.2, "QRS": 2.0, "T": 0.8, "dP": 3.0, "dQRS": 0.6}

WAVE_FIELDS = ("P", "QRS", "T")
TIMING_FIELDS = ("RR", "STEP", "NEAR", "FAR", "SLOW")
ALL_FIELDS = (*WAVE_FIELDS, *SCALES, "dP", "dQRS")


def wave_of(field: str) -> int | None:
    """The wave that a field describes, as an index into `WAVE_FIELDS`; None for timing."""
    if field in TIMING_FIELDS:
        return None
    initial = field.removeprefix("d")[0]
    return WAVE_FIELDS.index({"P": "P", "Q": "QRS"}.get(initial, "T"))


@dataclass(frozen=True)
class WaveSettings:
    """How a wave vocabulary is built. docs/tokenizers.md describes each field.

    Attributes:
        fields: The tokens of one beat, in order.
        clusters: Clusters for each shape field, or `"elbow"` to choose the number.
        shared: Whether P, QRS and T share one set of clusters.
        clustering: One of `CLUSTER_METHODS`.
        points: The length to which P, QRS and T are resampled.
        upright: Turn the lead so that its template QRS complex points up.
        peak_method: `"learned"`, `"consensus"`, or `"legacy"`.
        denoise: Apply wavelet denoising after the band-pass filter.
    """

    fields: tuple[str, ...] = ALL_FIELDS
    clusters: int | str = 64
    shared: bool = False
    clustering: str = "kmeans"
    points: tuple[int, ...] = (20, 24, 20)
    upright: bool = True
    peak_method: str = "learned"
    denoise: bool = False

    def __post_init__(self) -> None:
        for field in self.fields:
            check_choice("field", field, ALL_FIELDS)
        check_clustering(self.clusters, self.clustering)
        check_choice("peak method", self.peak_method, PEAK_METHODS)
        if not self.fields or len(set(self.fields)) < len(self.fields):
            raise EcgError(f"fields is {self.fields}. Name at least one field, and each only once.")
        if len(self.points) != 3 or min(self.points) < 4 or (self.shared and len(set(self.points)) > 1):
            raise EcgError(f"points is {self.points}. Give three lengths of at least 4, equal if clusters are shared.")

    def saved(self) -> dict[str, Any]:
        """The settings as JSON values, with the scales and limits that they use."""
        limits = {field: SHAPE_LIMITS["QRS" if self.shared and field in WAVE_FIELDS else field]
                  for field in self.fields if field in SHAPE_LIMITS}  # fmt: skip
        scales = {field: list(SCALES[field]) for field in self.fields if field in SCALES}
        return asdict(self) | {
            "fields": list(self.fields),
            "points": list(self.points),
            "scales": scales,
            "limits": limits,
        }


PRESETS: dict[str, dict[str, Any]] = {
    "default": {},
    "elp": {
        "fields": WAVE_FIELDS, "clusters": 20, "shared": True, "points": (24, 24, 24), "upright": False,
        "peak_method": "consensus",
    },
    "compact": {"fields": (*WAVE_FIELDS, "RR", "PMATCH", "QDIST")},
    "timing": {"fields": ("RR", "STEP", "NEAR")},
}  # fmt: skip


def wave_settings(preset: str, **changes: Any) -> WaveSettings:
    """A preset with some settings changed."""
    check_choice("tokenizer preset", preset, PRESETS)
    for name in changes:
        check_choice("tokenizer setting", name, [field.name for field in fields(WaveSettings)])
    return WaveSettings(**(PRESETS[preset] | changes))
