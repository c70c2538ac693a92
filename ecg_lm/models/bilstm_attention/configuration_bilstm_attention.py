from ..bilstm.configuration_bilstm import EcgBiLstmConfig


class EcgBiLstmAttentionConfig(EcgBiLstmConfig):
    """A bidirectional LSTM with attention pooling. `max_pool` also keeps each feature's maximum over time."""

    model_type = "ecg_bilstm_attention"
    presets = {"elp": EcgBiLstmConfig.presets["elp"] | {"num_attention_heads": 1, "max_pool": False}}

    num_attention_heads: int = 4
    max_pool: bool = True
