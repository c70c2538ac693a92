"""The three networks of the ELP paper, which read wave tokens."""

from .wave_input import WaveModelConfig

# The paper's dropout of 0.8 is the share kept.
_ELP = {"fold_beats": False, "embedding_size": 32, "hidden_size": 128, "dropout": 0.2}


class EcgCnnConfig(WaveModelConfig):
    """Convolutions over wave tokens, each followed by max pooling of size `pool_size`.

    `elp` is the paper's network; `elp_af` and `elp_beat` are its two-layer forms for 5 seconds and for one beat.
    """

    model_type = "ecg_cnn"
    presets = {
        "elp": _ELP | {"pool_size": 5},
        "elp_af": _ELP | {"num_hidden_layers": 2, "pool_size": 3},
        "elp_beat": _ELP | {"num_hidden_layers": 2, "pool_size": 2},
    }

    hidden_size: int = 64
    num_hidden_layers: int = 3
    kernel_size: int = 5
    pool_size: int = 2


class EcgBiLstmConfig(WaveModelConfig):
    """A bidirectional LSTM over wave tokens."""

    model_type = "ecg_bilstm"
    presets = {"elp": _ELP}

    hidden_size: int = 48
    num_hidden_layers: int = 2


class EcgBiLstmAttentionConfig(EcgBiLstmConfig):
    """A bidirectional LSTM with attention pooling. `max_pool` also keeps each feature's maximum over time."""

    model_type = "ecg_bilstm_attention"
    presets = {"elp": _ELP | {"num_attention_heads": 1, "max_pool": False}}

    num_attention_heads: int = 4
    max_pool: bool = True
