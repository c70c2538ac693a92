# To be deleted: check_segmenter moves to the models.
# ruff: noqa
# mypy: ignore-errors
from ...errors import EcgError
from ...signal.segments import SEGMENTS
from ..timestep import EcgTimestepTokenizer


def check_segmenter(model, tokenizer) -> None:
    """Refuse a model or tokenizer that does not label the time steps of one lead with the six segments."""
    one_lead = isinstance(tokenizer, EcgTimestepTokenizer) and tokenizer.steps.leads is None
    if not one_lead or tuple(model.config.id2label.values()) != SEGMENTS:
        raise EcgError("This checkpoint is not a segmenter. Use `waves`, or a model trained like it.")
