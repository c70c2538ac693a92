"""ECG tokenizers and language models. Importing the package registers them with the Auto classes and `pipeline`.

Each name is imported on first use, so reading a file or finding its beats never waits for torch.
"""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from .errors import EcgError, EcgWarning
from .registration import register_with_transformers

if TYPE_CHECKING:
    from .io.read import read_recording
    from .io.recording import Recording
    from .signal.peaks import detect_r_peaks
    from .signal.quality import signal_quality
    from .storage import pretrained
    from .tokenization.timestep import EcgTimestepTokenizer
    from .tokenization.wave import EcgWaveTokenizer

__version__ = "0.4.0"
__all__ = [
    "EcgError",
    "EcgTimestepTokenizer",
    "EcgWarning",
    "EcgWaveTokenizer",
    "Recording",
    "detect_r_peaks",
    "pretrained",
    "read_recording",
    "signal_quality",
]
_HOMES = {
    "EcgTimestepTokenizer": "tokenization.timestep",
    "EcgWaveTokenizer": "tokenization.wave",
    "Recording": "io.recording",
    "detect_r_peaks": "signal.peaks",
    "pretrained": "storage",
    "read_recording": "io.read",
    "signal_quality": "signal.quality",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
        return globals()[name]
    if name.isidentifier() and not name.startswith("_") and find_spec(f"{__name__}.{name}"):
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


register_with_transformers()
