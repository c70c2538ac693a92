"""Draw which beats and waves drove a recording classifier's answer, each on its own lead.

It uses integrated gradients through `inputs_embeds`, and the tokenizer's offsets to place each token's share.

Usage: python examples/explain.py MODEL_FOLDER RECORDING OUTPUT.png [COVARIATE=VALUE ...]
"""

import sys
from dataclasses import replace

import numpy as np
import torch
from matplotlib.figure import Figure
from transformers import pipeline

from ecg_lm.io.leads import STANDARD_LEADS, canonical_lead

SECONDS, STEPS = 10, 32

folder, path, output, *pairs = sys.argv[1:]
covariates = {name: [value] for name, value in (pair.split("=", 1) for pair in pairs)}
classify = pipeline("ecg-classification", model=folder)
tokenizer, model = classify.tokenizer, classify.model.cpu()
whole = classify.preprocess(path, covariates={name: value for name, (value,) in covariates.items()})["recording"]
rate, trained_on = whole.sampling_rate, getattr(model.config, "leads", None) or ()
recording = replace(whole, signal=whole.signal[: int(SECONDS * rate)])

encoding = tokenizer(recording, return_offsets_mapping=True, return_tensors="pt")
ids = encoding["input_ids"]
extra = {"covariates": covariates} if covariates else {}
best = int(model(ids, **extra).logits.argmax())

# From blank tokens to the real ones in small steps. The ids go along, to say which tokens form a beat.
vectors = model.get_input_embeddings()(ids).detach()
path_vectors = (vectors * torch.linspace(0.5 / STEPS, 1 - 0.5 / STEPS, STEPS)[:, None, None]).requires_grad_()
logits = model(ids.expand(STEPS, -1), inputs_embeds=path_vectors, **extra).logits
is_choice = model.config.problem_type == "single_label_classification"
(logits[:, best] - is_choice * logits.mean(1)).sum().backward()
assert path_vectors.grad is not None
shares = (path_vectors.grad.mean(0) * vectors[0]).sum(1).numpy()

# A word that begins with a lead's name is about that lead. Any other, such as a beat's timing, is about them all.
tokens = tokenizer.convert_ids_to_tokens(ids[0].tolist())
opening_ids = getattr(model.config, "opening_ids", 0)
shown = recording if tokenizer.reads_all_leads or len(trained_on) > 1 else recording.select()
lead_names = [name if name in STANDARD_LEADS else "?" for name in map(canonical_lead, shown.leads)]
heat, about = np.zeros(shown.signal.shape), np.ones(len(lead_names), bool)
offsets = encoding["offset_mapping"][0].tolist()
for token_id, token, (start, stop), share in zip(ids[0].tolist(), tokens, offsets, shares, strict=True):
    if token.startswith("LEAD_"):
        about = np.equal(lead_names, token.removeprefix("LEAD_"))
    elif token_id < opening_ids:
        about = np.ones(len(lead_names), bool)
    heat[start:stop, about] += share / max(1, (stop - start) * about.sum())

label, limit = model.config.id2label[best], np.abs(heat).max()
figure = Figure((12, 1.5 + 1.2 * len(lead_names)), layout="constrained")
rows = figure.subplots(len(lead_names), sharex=True, squeeze=False)[:, 0]
for axes, name, signal, evidence in zip(rows, shown.leads, shown.signal.T, heat.T, strict=True):
    axes.plot(np.arange(len(signal)) / rate, signal, color="black", linewidth=0.9)
    area = (0, shown.duration, *axes.get_ylim())
    axes.imshow(evidence[None], cmap="bwr", vmin=-limit, vmax=limit, extent=area, aspect="auto", alpha=0.6)
    axes.set_ylabel(name)
rows[0].set_title(f"{label}: red speaks for it, blue against")
rows[-1].set_xlabel("seconds")
figure.savefig(output, dpi=120)

print(f"Most for {label}: {' '.join(tokens[i] for i in np.argsort(-shares)[:6])}")
print("By lead:", ", ".join(f"{name} {total:+.2f}" for name, total in zip(shown.leads, heat.sum(0), strict=True)))
