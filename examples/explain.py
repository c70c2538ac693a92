"""Draw which beats and waves drove a recording classifier's answer, on the strip itself.

It uses integrated gradients through `inputs_embeds`, and the tokenizer's offsets to place each token's share.

Usage: python examples/explain.py MODEL_FOLDER RECORDING OUTPUT.png
"""

import sys

import numpy as np
import torch
from matplotlib.figure import Figure
from transformers import AutoModelForSequenceClassification, AutoTokenizer

import ecg_lm

SECONDS, STEPS = 10, 32

folder, path, output = sys.argv[1:]
tokenizer, model = AutoTokenizer.from_pretrained(folder), AutoModelForSequenceClassification.from_pretrained(folder)
whole, trained_on = ecg_lm.read_recording(path), getattr(model.config, "leads", None) or ()
rate, names = whole.sampling_rate, [name for name in whole.leads if name in trained_on] or whole.leads
columns = [whole.leads.index(name) for name in names]
recording = ecg_lm.Recording(whole.signal[: int(SECONDS * rate), columns], rate, names)

encoding = tokenizer(recording, return_offsets_mapping=True, return_tensors="pt")
ids = encoding["input_ids"]
best = int(model(ids).logits.argmax())

# From blank tokens to the real ones in small steps. The ids go along, to say which tokens form a beat.
vectors = model.get_input_embeddings()(ids).detach()
path_vectors = (vectors * torch.linspace(0.5 / STEPS, 1 - 0.5 / STEPS, STEPS)[:, None, None]).requires_grad_()
logits = model(ids.expand(STEPS, -1), inputs_embeds=path_vectors).logits
is_choice = model.config.problem_type == "single_label_classification"
(logits[:, best] - is_choice * logits.mean(1)).sum().backward()
assert path_vectors.grad is not None
shares = (path_vectors.grad.mean(0) * vectors[0]).sum(1).numpy()

heat = np.zeros(len(recording.signal))
for (start, stop), share in zip(encoding["offset_mapping"][0].tolist(), shares, strict=True):
    heat[start:stop] += share / max(1, stop - start)

lead, label, limit = recording.select(), model.config.id2label[best], np.abs(heat).max()
figure = Figure((12, 3), layout="constrained")
axes = figure.subplots()
axes.plot(np.arange(len(heat)) / rate, lead.signal[:, 0], color="black", linewidth=0.9)
area = (0, lead.duration, *axes.get_ylim())
axes.imshow(heat[None], cmap="bwr", vmin=-limit, vmax=limit, extent=area, aspect="auto", alpha=0.6)
axes.set(title=f"{label}: red speaks for it, blue against", xlabel="seconds", ylabel=f"lead {lead.leads[0]}")
figure.savefig(output, dpi=120)

tokens = tokenizer.convert_ids_to_tokens(ids[0].tolist())
print(f"Most for {label}: {' '.join(tokens[i] for i in np.argsort(-shares)[:6])}")
