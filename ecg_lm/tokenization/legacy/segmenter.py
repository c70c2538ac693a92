"""A segmenter kept inside a vocabulary, whose boundaries replace the search windows.

This layer only stores its settings and arrays. The model, found through the Auto classes, does the rest.
"""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import transformers
from transformers import PreTrainedTokenizer

from ...errors import EcgError
from ...signal.segments import SEGMENTS
from ...storage import resolve_folder
from ..timestep import EcgTimestepTokenizer
from ..vocabulary import Vocabulary, prefixed
from .finding import Delineator

if TYPE_CHECKING:
    from transformers import PreTrainedModel

_NOT_KEPT = ("id2label", "label2id", "training_record")


def check_segmenter(model: "PreTrainedModel", tokenizer: PreTrainedTokenizer) -> None:
    """Refuse a model or tokenizer that does not label the time steps of one lead with the six segments."""
    one_lead = isinstance(tokenizer, EcgTimestepTokenizer) and tokenizer.steps.leads is None
    if not one_lead or tuple(model.config.id2label.values()) != SEGMENTS:
        raise EcgError("This checkpoint is not a segmenter. Use `waves`, or a model trained like it.")


def embed_segmenter(name_or_path: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """A segmenter and its tokenizer as settings and arrays that a wave vocabulary can hold."""
    folder = resolve_folder(name_or_path)
    model = transformers.AutoModelForTokenClassification.from_pretrained(folder)
    tokenizer = EcgTimestepTokenizer.from_pretrained(folder)
    check_segmenter(model, tokenizer)
    config = {name: value for name, value in model.config.to_diff_dict().items() if name not in _NOT_KEPT}
    arrays = prefixed("segmenter", model.state_dict()) | prefixed("segmenter_tokenizer", tokenizer.vocabulary.arrays)
    return {"config": config, "tokenizer": tokenizer.vocabulary.settings}, arrays


def embedded_segmenter(vocabulary: Vocabulary) -> Delineator | None:
    """What finds a lead's waves, if the vocabulary holds a segmenter."""
    saved = vocabulary.settings.get("segmenter")
    if saved is None:
        return None
    tokenizer = EcgTimestepTokenizer(vocabulary=Vocabulary(saved["tokenizer"], vocabulary.under("segmenter_tokenizer")))
    config = transformers.AutoConfig.for_model(**saved["config"], num_labels=len(SEGMENTS))
    model_class = transformers.MODEL_FOR_TOKEN_CLASSIFICATION_MAPPING[type(config)]
    return partial(model_class.from_arrays(config, vocabulary.under("segmenter")).delineate, tokenizer)
