"""Saves a tiny model of each language-model family with its outputs: `python -m tests.saved.make_language FOLDER`."""

import sys
from pathlib import Path

import numpy as np
import torch
from transformers import AutoConfig, AutoTokenizer

from ecg_lm import models
from ecg_lm.storage import write_json
from ecg_lm.training.saving import save_checkpoint

RELEASED = Path(__file__).parent / "v2"  # whose tiny vocabulary and signal these share
ENCODER = {"hidden_size": 16, "lead_size": 4, "decoder_size": 4}
MODELS = {
    "encoder_v2": (models.EcgEncoderV2ForMaskedLM, ENCODER),
    "decoder": (models.EcgDecoderForCausalLM, {"hidden_size": 4, "recurrent_size": 4}),
    "text": (models.EcgTextModel, ENCODER | {"projection_dim": 4, "projection_hidden_size": 4}),
}


def outputs(folder):
    """A few numbers that a saved model gives: its likeliest logits, or a recording's features."""
    model = getattr(models, AutoConfig.from_pretrained(folder).architectures[0]).from_pretrained(folder)
    signal = np.load(RELEASED / "signal.npy").astype(float)
    batch = AutoTokenizer.from_pretrained(folder)(signal, sampling_rate=100, return_tensors="pt")
    if isinstance(model, models.EcgTextModel):
        return model.get_ecg_features(**batch)[0].tolist()
    return model(**batch).logits[0, -24:].amax(-1).tolist()


def make(folder):
    folder.mkdir()
    tokenizer = AutoTokenizer.from_pretrained(RELEASED / "tokenizers" / "v2")
    for name, (kind, size) in MODELS.items():
        torch.manual_seed(0)
        model = kind(kind.config_class.from_preset("default", tokenizer, **size))
        models.set_embeddings(model, tokenizer.token_vectors(model.config.embedding_size))
        save_checkpoint(model, tokenizer, folder / name, compact=True)
    write_json(folder / "expected.json", {name: outputs(folder / name) for name in MODELS})


if __name__ == "__main__":
    make(Path(sys.argv[1]))
