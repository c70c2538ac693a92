"""ECG tokenizers and language models. Importing the package registers them with the Auto classes."""
from .io.read import read_recording
from .signal.peaks import detect_r_peaks
from .storage import pretrained
from .tokenization.wave import EcgWaveTokenizer
from .models.families import register_models
register_models()
