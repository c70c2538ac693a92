from ..wave_input import WaveModelConfig


class EcgBiLstmConfig(WaveModelConfig):
    """A bidirectional LSTM over wave tokens. The paper's dropout of 0.8 is the share kept, so `elp` drops 0.2."""

    model_type = "ecg_bilstm"
    presets = {"elp": {"fold_beats": False, "embedding_size": 32, "hidden_size": 128, "dropout": 0.2}}

    hidden_size: int = 48
    num_hidden_layers: int = 2
