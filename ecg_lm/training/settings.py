"""Training settings, and the papers' own."""

from dataclasses import dataclass, fields
from typing import Any, Self

from ..errors import EcgError, check_choice

_PLAIN = {"schedule": "constant", "max_grad_norm": None, "weight_decay": 0.0}
PRESETS: dict[str, dict[str, Any]] = {
    "default": {},
    "elp": _PLAIN | {"optimizer": "adam", "epochs": 25, "batch_size": 64, "learning_rate": 1e-3, "weight_decay": 1e-5},
    "clsa": _PLAIN | {"optimizer": "adam", "epochs": 30, "learning_rate": 1e-3},
    "mlp": _PLAIN | {"optimizer": "sgd", "epochs": 1000, "batch_size": 50, "learning_rate": 0.002},
    "feature_cnn": _PLAIN | {"optimizer": "sgd", "epochs": 500, "batch_size": 50, "learning_rate": 0.003},
    "segmenter": _PLAIN | {"optimizer": "adam", "epochs": 100, "batch_size": 32, "learning_rate": 1e-3},
}


@dataclass(frozen=True)
class TrainSettings:
    """How to train.

    Attributes:
        batch_size: Examples a step, over all processes together.
        optimizer: `"adamw"`, `"adam"` (whose weight decay is an L2 penalty), `"sgd"` or `"muon"`.
        schedule: `"cosine"`, after a short warm-up, or `"constant"`.
        class_weights: `"balanced"` (inverse frequency), `"sqrt"` (its square root), one number a class, or None.
        patience: Stop after this many epochs without a better validation score.
        max_steps: Stop after this many steps, whatever the epochs.
        checkpoint_seconds: How often progress is saved within an epoch.
        head_learning_rate: For the layers outside the model's backbone. The default is `learning_rate`.
    """

    epochs: int = 12
    batch_size: int = 32
    learning_rate: float = 3e-3
    weight_decay: float = 0.05
    optimizer: str = "adamw"
    schedule: str = "cosine"
    max_grad_norm: float | None = 1.0
    class_weights: str | tuple[float, ...] | None = None
    patience: int | None = None
    max_steps: int | None = None
    seed: int = 0
    checkpoint_seconds: float = 60.0
    head_learning_rate: float | None = None

    def __post_init__(self) -> None:
        check_choice("optimizer", self.optimizer, ("adamw", "adam", "sgd", "muon"))
        check_choice("schedule", self.schedule, ("cosine", "constant"))
        if isinstance(self.class_weights, str):
            check_choice("class weighting", self.class_weights, ("balanced", "sqrt"))
        for name in ("epochs", "batch_size", "learning_rate", "head_learning_rate", "patience", "max_steps"):
            if (value := getattr(self, name)) is not None and not value > 0:
                raise EcgError(f"{name} is {value}. Give a number above zero.")

    @classmethod
    def from_preset(cls, preset: str = "default", **changes: Any) -> Self:
        """A paper's settings, with any changes."""
        check_choice("training preset", preset, PRESETS)
        for name in changes:
            check_choice("training setting", name, [field.name for field in fields(cls)])
        return cls(**(PRESETS[preset] | changes))
