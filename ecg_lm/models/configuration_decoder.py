from ..tokenization.vocabulary import CLS_ID, SEP_ID
from .wave_input import ValueModelConfig


class EcgDecoderConfig(ValueModelConfig):
    """The network of `lm-causal-v2`. It has no limit of length.

    Attributes:
        hidden_size: The width of each token's state.
        recurrent_size: The width of the layer that reads the words in order.
    """

    model_type = "ecg_decoder"
    hidden_size: int = 128
    recurrent_size: int = 192
    num_hidden_layers: int = 1
    dropout: float = 0.0
    use_cache: bool = False
    bos_token_id: int = CLS_ID
    eos_token_id: int = SEP_ID
