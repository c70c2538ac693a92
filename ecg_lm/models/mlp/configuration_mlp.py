from ..feature_input import FeatureModelConfig


class EcgMlpConfig(FeatureModelConfig):
    """Dense layers over features of the tokens, one for each of `activations`."""

    model_type = "ecg_mlp"
    presets = {"paper": {"hidden_size": 60, "activations": ("relu", "sigmoid", "sigmoid", "relu"), "dropout": 0.0}}

    hidden_size: int = 128
    activations: tuple[str, ...] | list[str] = ("relu", "relu")
