from .configuration_encoder import EcgEncoderV2Config

DEFAULT_TEXT_MODEL = "sentence-transformers/all-MiniLM-L6-v2"


class EcgTextConfig(EcgEncoderV2Config):
    """Recordings and words in one space. The recording's side is an encoder with the settings that it inherits.

    Attributes:
        text_model: The frozen sentence encoder: a Hub id or a folder. `ECG_LM_TEXT_MODEL` replaces the default.
        text_size: The width of its states.
        projection_dim: The width of the shared space.
        projection_hidden_size: The width of each projection's hidden layer.
        findings: The phrases that the model learned to score, by which a prompt about something else is told.
        known_words: The words that it met often enough in training.
    """

    model_type = "ecg_text"
    text_model: str = DEFAULT_TEXT_MODEL
    text_size: int = 384
    projection_dim: int = 192
    projection_hidden_size: int = 512
    findings: tuple[str, ...] | list[str] = ()
    known_words: tuple[str, ...] | list[str] = ()
