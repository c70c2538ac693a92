from .wave_input import WaveModelConfig


class EcgTranslatorConfig(WaveModelConfig):
    """From wave tokens to a pulse waveform.

    Attributes:
        context_size: Channels of `context`, as `signal.pulse.pulse_context` builds it.
        dilations: Of the residual convolutions before the LSTM over beats, and again after it.
    """

    model_type = "ecg_translator"

    embedding_size: int = 32
    hidden_size: int = 32
    context_size: int = 9
    dilations: tuple[int, ...] | list[int] = (2, 8)
    dropout: float = 0.3
