"""ECG tokenizers and language models. Importing the package registers them with the Auto classes and `pipeline`."""

from .errors import EcgError, EcgWarning
from .io.read import read_recording
from .io.recording import Recording
from .models.families import register_models
from .pipelines import register_pipelines
from .signal.peaks import detect_r_peaks
from .storage import pretrained
from .tokenization.timestep import EcgTimestepTokenizer
from .tokenization.wave import EcgWaveTokenizer

__version__ = "0.1.0"
__all__ = [
    "EcgError",
    "EcgTimestepTokenizer",
    "EcgWarning",
    "EcgWaveTokenizer",
    "Recording",
    "detect_r_peaks",
    "pretrained",
    "read_recording",
]

register_models()
register_pipelines()
