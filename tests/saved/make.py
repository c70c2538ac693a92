"""Saves a tiny tokenizer and model of each kind with their outputs: `python -m tests.saved.make FOLDER`.

Run it once for each new format version. A released folder is never made again: it stands for what users have saved.
"""

import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import torch
from transformers import AutoConfig, AutoModel, AutoTokenizer

from ecg_lm import EcgWaveTokenizer, models, training
from ecg_lm.models.loading import load_tokenizer
from ecg_lm.storage import write_json
from tests.helpers import synthetic, twelve_leads
from tests.training import job

TINY = {"hidden_size": 4, "embedding_size": 4}
# Each model's family, vocabulary and size.
MODELS = {
    "cnn": ("wave", TINY),
    "bilstm": ("elp", TINY),
    "bilstm_attention": ("wave", TINY | {"per_token": True}),
    "mlp": ("wave", {"hidden_size": 4}),
    "feature_cnn": ("wave", {"hidden_size": 4}),
    "clsa": ("twelve", {"hidden_size": 8, "conv_sizes": (4,)}),
    "segmenter": ("one_lead", {"hidden_size": 4, "conv_sizes": (4, 4), "per_token": True}),
    "encoder": ("v2", {"hidden_size": 8, "shape_size": 4, "beat_size": 4, "per_token": True, "multi_label": True}),
}


def tokenize(folder, name):
    x = np.load(folder / "signal.npy").astype(float)
    x = x if name == "v2" else x[:60] if name == "twelve" else x[:30, 1] if name == "one_lead" else x[:, 1]
    return AutoTokenizer.from_pretrained(folder / "tokenizers" / name)(x, sampling_rate=100, return_tensors="pt")


def outputs(folder, name):
    """The last few numbers that a saved model gives."""
    architecture = AutoConfig.from_pretrained(folder / "models" / name).architectures[0]
    model, ramp = getattr(models, architecture).from_pretrained(folder / "models" / name), torch.linspace(-1, 1, 108)
    if name == "tae":
        output = model(frames=ramp.reshape(1, 9, 12))
    elif name == "translator":
        context = ramp[:32, None].expand(1, 32, model.config.context_size)
        output = model(
            input_ids=tokenize(folder, "wave")["input_ids"][:, 1:-1],
            step_beats=torch.arange(32)[None] // 8,
            context=context,
        )
    else:
        output = model(**tokenize(folder, MODELS[name][0]))
    return output[0].detach().ravel()[-24:].tolist()


def resume(state_dir, stop=False):
    """Two epochs, or with `stop` a run that is interrupted in the second. Returns logits, and the examples it read."""
    tokenizer, data = job.examples()
    model, calls = models.build_model("cnn", tokenizer, "ab", **TINY), iter(range(30 if stop else 999))

    def transform(example, rng):
        next(calls)
        return example

    settings = training.TrainSettings(2, 4, checkpoint_seconds=0)
    training.train(model, data, settings, transform=transform, state_dir=state_dir)
    return np.ravel(training.predict(model, data[:3])).tolist(), next(calls)


def make(folder):
    folder.mkdir()
    np.save(folder / "signal.npy", twelve_leads(6).astype(np.float16))
    corpus = [synthetic(20, 60 + 9 * i, 100, seed=i)[0] for i in range(4)]
    tokenizers = {
        "wave": EcgWaveTokenizer.train(corpus, 100, clusters=3),
        "elp": EcgWaveTokenizer.train(corpus, 100, preset="elp", clusters=4),
        "v2": EcgWaveTokenizer.train([*corpus, twelve_leads()], 100, preset="v2", clusters=3),
        "timing": load_tokenizer("wave-timing"),
        "twelve": training.train_timestep_tokenizer([twelve_leads()], 100, steps=50, latent_size=4, bits=4),
        "one_lead": training.train_timestep_tokenizer(corpus, 100, preset="one_lead", steps=50, bits=6),
    }
    made = {name: models.build_model(name, tokenizers[kind], "abc", **size) for name, (kind, size) in MODELS.items()}
    made["tae"] = AutoModel.from_config(models.EcgTaeConfig())
    made["translator"] = AutoModel.from_config(
        models.EcgTranslatorConfig.from_preset(tokenizer=tokenizers["wave"], **TINY)
    )
    for kind, parts in (("tokenizers", tokenizers), ("models", made)):
        for name, part in parts.items():
            part.save_pretrained(folder / kind / name)
    training.tokenize_corpus(tokenizers["timing"], corpus[:1], folder / "corpus", sampling_rate=100)
    with suppress(StopIteration):
        resume(folder / "progress", stop=True)
    expected = {
        "ids": {name: tokenize(folder, name)["input_ids"][0].tolist() for name in tokenizers},
        "outputs": {name: outputs(folder, name) for name in made},
        "corpus": training.TokenShards(folder / "corpus")[0]["input_ids"],
        "resumed": resume(None)[0],
    }
    write_json(folder / "expected.json", expected)


if __name__ == "__main__":
    make(Path(sys.argv[1]))
