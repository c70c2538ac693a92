"""The two networks of the TAE-CLSA paper: the autoencoder that makes timestep tokens, and their classifier."""

from ..errors import EcgError
from .base import EcgConfig
from .timestep_input import TimestepModelConfig


class EcgTaeConfig(EcgConfig):
    """The temporal autoencoder.

    Attributes:
        frame_size: The window of time steps, an odd number.
        hidden_sizes: The encoder's ReLU layers; the decoder mirrors them.
        see_centre: Show the encoder the middle step too. The paper predicts it from its neighbours alone.
        shortcut: Add a linear path beside each half, which keeps small waves free of ReLU's kinks.
    """

    model_type = "ecg_tae"
    presets = {"paper": {"latent_size": 6, "hidden_sizes": (12, 8), "see_centre": False, "shortcut": False}}

    num_leads: int = 12
    frame_size: int = 9
    latent_size: int = 8
    hidden_sizes: tuple[int, ...] | list[int] = (12, 8)
    see_centre: bool = True
    shortcut: bool = True

    def __post_init__(self, **kwargs: object) -> None:
        if self.frame_size < 3 or self.frame_size % 2 == 0:
            raise EcgError(f"frame_size is {self.frame_size}. Give an odd number of at least 3.")
        super().__post_init__(**kwargs)


class EcgClsaConfig(TimestepModelConfig):
    """Convolution, LSTM and self-attention over timestep tokens.

    Attributes:
        conv_sizes: Channels of each convolutional stage.
        conv_stride: The stride that opens each stage.
        conv_depth: Residual convolutions in each stage.
        pool_size: Max pooling after the last stage.
        norm_after_relu: In place of the stages, the paper's one convolution, ReLU and then batch norm.
        residual_attention: Add the LSTM's states to the attended ones. The paper does not.
    """

    model_type = "ecg_clsa"
    presets = {
        "paper": {
            "conv_sizes": (512,), "kernel_size": 3, "conv_stride": 1, "conv_depth": 0, "pool_size": 2,
            "hidden_size": 256, "bidirectional": False, "num_attention_heads": 1, "dropout": 0.2,
            "norm_after_relu": True, "residual_attention": False,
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
    norm_after_relu: bool = False
    residual_attention: bool = True
    head_sizes: tuple[int, ...] | list[int] = (64, 32)
