from ..timestep_input import TimestepModelConfig


class EcgClsaConfig(TimestepModelConfig):
    """Convolution, LSTM and self-attention over timestep tokens.

    Attributes:
        conv_sizes: Channels of each convolutional stage.
        conv_stride: The stride that opens each stage.
        conv_depth: Residual convolutions in each stage.
        pool_size: Max pooling after the last stage.
    """

    model_type = "ecg_clsa"
    presets = {
        "paper": {
            "conv_sizes": (512,), "kernel_size": 3, "conv_stride": 1, "conv_depth": 0, "pool_size": 2,
            "hidden_size": 256, "bidirectional": False, "num_attention_heads": 1, "dropout": 0.2,
        }
    }  # fmt: skip

    conv_sizes: tuple[int, ...] | list[int] = (48, 64, 96)
    kernel_size: int = 5
    conv_stride: int = 2
    conv_depth: int = 1
    pool_size: int = 2
    hidden_size: int = 48
    bidirectional: bool = True
    num_attention_heads: int = 2
    head_sizes: tuple[int, ...] | list[int] = (64, 32)
