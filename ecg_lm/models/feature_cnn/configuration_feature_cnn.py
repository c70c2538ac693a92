from ..feature_input import FeatureModelConfig


class EcgFeatureCnnConfig(FeatureModelConfig):
    """Convolutions along the features of the tokens. All but the last are followed by max pooling of size 2."""

    model_type = "ecg_feature_cnn"
    presets = {"paper": {"head_sizes": (2048,), "dropout": 0.0}}

    hidden_size: int = 32
    num_hidden_layers: int = 4
    kernel_size: int = 5
    head_sizes: tuple[int, ...] | list[int] = (128,)
