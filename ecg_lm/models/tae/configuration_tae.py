from ...errors import EcgError
from ..base import EcgConfig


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
