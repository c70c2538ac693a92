from .timestep_input import TimestepModelConfig


class EcgSegmenterConfig(TimestepModelConfig):
    """A label for every time step: a convolutional encoder and decoder around an LSTM.

    `conv_sizes` holds the channels of each stage, each of which halves the rate. With none, as in `paper`, the LSTMs
    run on every step.
    """

    model_type = "ecg_segmenter"
    presets = {
        "paper": {
            "conv_sizes": (), "hidden_size": 512, "num_hidden_layers": 3, "bidirectional": False, "window": 500,
            "dropout": 0.0,
        }
    }  # fmt: skip

    latent_size: int = 1
    latent_bits: int = 12
    window: int | None = 2560
    conv_sizes: tuple[int, ...] | list[int] = (12, 24, 32, 48)
    kernel_size: int = 7
    hidden_size: int = 48
    num_hidden_layers: int = 2
    bidirectional: bool = True
