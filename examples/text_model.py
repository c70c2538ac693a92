"""Teach a stock chat model to answer yes-or-no questions about an ECG, which it reads as 14 soft tokens.

A small projector and LoRA adapters learn. It needs PTB-XL and `peft`; docs/text-models.md explains it.

Usage: python examples/text_model.py HuggingFaceTB/SmolLM2-135M-Instruct OUTPUT
"""

import sys
from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import torch
from datasets import Dataset
from peft import LoraConfig, inject_adapter_in_model
from safetensors.torch import save_file
from torch import Tensor, nn
from transformers import AutoModel, AutoModelForCausalLM, AutoTokenizer, Trainer, TrainingArguments

import ecg_lm
from ecg_lm.data import load_database

# PTB-XL's twelve commonest statements. The wording is model-labelled.
QUESTIONS = {
    "SR": "Sinus rhythm?",
    "NORM": "Normal ECG?",
    "ABQRS": "Abnormal QRS?",
    "IMI": "Inferior infarct?",
    "ASMI": "Anteroseptal infarct?",
    "LVH": "Left ventricular hypertrophy?",
    "NDT": "Nondiagnostic T changes?",
    "LAFB": "Left anterior fascicular block?",
    "AFIB": "Atrial fibrillation?",
    "ISC_": "Nonspecific ischemia?",
    "PVC": "Premature ventricular beats?",
    "IRBBB": "Incomplete right bundle block?",
}
ANSWERS = ("No", "Yes")
SOFT_TOKENS = 14  # the twelve standard leads, the unnamed ones, and the whole recording
START = " Here is the electrocardiogram of a patient, with its twelve leads, as it was taken at rest."
COMPONENTS = 32  # principal components kept of each state
PLACE = "<ecg>"  # marks where the chat template is cut; it is never tokenized
BATCH_SIZE = 16
TRAINING_CASES = 400  # for each question and answer
PROJECTOR_RATE, ADAPTER_RATE = 2e-2, 1e-3

Example = dict[str, Any]


@torch.no_grad()
def encode(recordings: Sequence[Any]) -> list[Example]:
    """Each recording's `lead_states`, `(13, 192)`, `lead_mask`, `(13,)`, and `pooled`, `(512,)`."""
    path = ecg_lm.pretrained("base-v2")
    tokenizer, encoder = AutoTokenizer.from_pretrained(path), AutoModel.from_pretrained(path)
    states = []
    for batch in torch.utils.data.BatchSampler(range(len(recordings)), BATCH_SIZE, drop_last=False):
        output = encoder(**tokenizer([recordings[i] for i in batch], padding=True, return_tensors="pt"))
        for leads, mask, pooled in zip(output.lead_states, output.lead_mask, output.pooler_output, strict=True):
            states.append({"lead_states": leads, "lead_mask": mask, "pooled": pooled})
    return states


def make_examples(records: Dataset, cases: int) -> list[Example]:
    """For each question, up to `cases` records whose answer is yes and as many for no. Each is encoded once."""
    stated, rng = records.with_format(None)["statements"][:], np.random.default_rng(0)
    examples = []
    for code, answer in product(QUESTIONS, ANSWERS):
        rows = [row for row, codes in enumerate(stated) if (code in codes) == (answer == "Yes")]
        for row in rng.permutation(rows)[:cases].tolist():
            examples.append({"row": row, "question": QUESTIONS[code], "answer": answer})
    used = sorted({example["row"] for example in examples})
    states = dict(zip(used, encode(records.select(used)), strict=True))
    return [example | states[example["row"]] for example in examples]


class Whitening(nn.Module):
    """A state's first principal components, all of one variance and together of a length near 1."""

    mean: Tensor
    axes: Tensor

    def __init__(self, states: Tensor) -> None:
        super().__init__()
        self.register_buffer("mean", states.mean(0))
        variances, axes = torch.linalg.eigh((states - self.mean).flatten(0, -2).T.cov())  # the largest come last
        spreads = (COMPONENTS * variances[-COMPONENTS:].clamp(min=1e-4)).sqrt()
        self.register_buffer("axes", (axes[:, -COMPONENTS:] / spreads).contiguous())

    def forward(self, states: Tensor) -> Tensor:
        return (states - self.mean) @ self.axes


class Projector(nn.Module):
    """From a recording's states to `(batch, 14, width)`. Before training it gives `words`, whatever the recording."""

    words: Tensor

    def __init__(self, words: Tensor, examples: Sequence[Example]) -> None:
        super().__init__()
        self.register_buffer("words", words)  # (14, width)
        self.whiten_leads = Whitening(torch.stack([example["lead_states"] for example in examples]))
        self.whiten_pooled = Whitening(torch.stack([example["pooled"] for example in examples]))
        self.from_lead = nn.Linear(COMPONENTS, words.shape[1], bias=False)
        self.from_pooled = nn.Linear(COMPONENTS, words.numel())
        for weights in self.parameters():
            nn.init.zeros_(weights)

    def forward(self, lead_states: Tensor, pooled: Tensor) -> Tensor:
        leads = self.from_lead(self.whiten_leads(lead_states))  # (batch, 13, width)
        leads = nn.functional.pad(leads, (0, 0, 0, 1))  # the last token has no lead
        whole = self.from_pooled(self.whiten_pooled(pooled)).view_as(leads)
        return self.words + self.words.std() * (leads + whole)


class EcgChat(nn.Module):
    """A chat model whose user asks a question and then shows an ECG. `examples` set the projector's scales."""

    def __init__(self, name: str, examples: Sequence[Example]) -> None:
        super().__init__()
        self.tokenizer = AutoTokenizer.from_pretrained(name, padding_side="left")
        self.tokenizer.pad_token = self.tokenizer.pad_token or self.tokenizer.eos_token
        self.answer_ids = [self.tokenizer.encode(answer, add_special_tokens=False)[0] for answer in ANSWERS]
        # On a CPU, eager attention is the quicker for prompts this short.
        self.text_model = AutoModelForCausalLM.from_pretrained(name, attn_implementation="eager")
        inject_adapter_in_model(LoraConfig(r=8, lora_alpha=16), self.text_model)  # and freezes the rest
        self.adapters = {name: own for name, own in self.named_parameters() if own.requires_grad}
        for weights in self.adapters.values():
            weights.data = weights.data.float()  # small steps vanish in bfloat16
        start = torch.tensor(self.tokenizer.encode(START, add_special_tokens=False)[:SOFT_TOKENS])
        self.projector = Projector(self.text_model.get_input_embeddings()(start).float(), examples)

    def collate(self, examples: Sequence[Example]) -> dict[str, Tensor]:
        """The states, and the ids of the chat's text before and after the ECG."""
        system = {"role": "system", "content": ""}  # or the template may put in a long one of its own
        chats = [[system, {"role": "user", "content": example["question"] + PLACE}] for example in examples]
        texts = self.tokenizer.apply_chat_template(chats, add_generation_prompt=True, tokenize=False)
        before, after = zip(*(text.rsplit(PLACE, 1) for text in texts), strict=True)
        options = {"add_special_tokens": False, "padding": True, "return_tensors": "pt"}
        opening, closing = self.tokenizer(list(before), **options), self.tokenizer(list(after), **options)
        batch = {"before": opening.input_ids, "before_mask": opening.attention_mask, "after": closing.input_ids}
        for name in ("lead_states", "lead_mask", "pooled"):
            batch[name] = torch.stack([example[name] for example in examples])
        if "answer" in examples[0]:
            batch["labels"] = torch.tensor([ANSWERS.index(example["answer"]) for example in examples])
        return batch

    def forward(
        self,
        before: Tensor,
        before_mask: Tensor,
        after: Tensor,
        lead_states: Tensor,
        lead_mask: Tensor,
        pooled: Tensor,
        labels: Tensor | None = None,
    ) -> dict[str, Tensor]:
        embed = self.text_model.get_input_embeddings()
        soft_tokens = self.projector(lead_states, pooled).to(self.text_model.dtype)
        embeddings = torch.cat([embed(before), soft_tokens, embed(after)], 1)
        seen = torch.cat([before_mask, lead_mask], 1)  # neither padding nor an absent lead is attended to
        seen = nn.functional.pad(seen, (0, embeddings.shape[1] - seen.shape[1]), value=1)
        positions = torch.arange(seen.shape[1], device=seen.device) - (before_mask == 0).sum(1, keepdim=True)
        output = self.text_model(
            inputs_embeds=embeddings,
            attention_mask=seen,
            position_ids=positions.clamp(min=0),
            logits_to_keep=torch.tensor([-1]),  # the answer's position; a plain 1 is far slower on a CPU
            use_cache=False,
        )
        logits = output.logits[:, -1, self.answer_ids].float()  # (batch, 2)
        if labels is None:
            return {"logits": logits}
        return {"loss": nn.functional.cross_entropy(logits, labels), "logits": logits}

    @torch.no_grad()
    def answer(self, examples: Sequence[Example]) -> list[str]:
        """The likelier of `ANSWERS` as the next word, for each `question` with its recording's states."""
        self.eval()
        answers = []
        for start in range(0, len(examples), BATCH_SIZE):
            batch = self.collate(examples[start : start + BATCH_SIZE])
            logits = self(**{name: value.to(self.text_model.device) for name, value in batch.items()})["logits"]
            answers += [ANSWERS[index] for index in logits.argmax(1).tolist()]
        return answers


def train(name: str, examples: Sequence[Example], output: str, epochs: int = 1) -> EcgChat:
    torch.manual_seed(0)
    model = EcgChat(name, examples)
    optimizer = torch.optim.AdamW(model.projector.parameters(), PROJECTOR_RATE, betas=(0.9, 0.95), weight_decay=0)
    optimizer.add_param_group({"params": list(model.adapters.values()), "lr": ADAPTER_RATE})
    arguments = TrainingArguments(
        output,
        num_train_epochs=epochs,
        per_device_train_batch_size=BATCH_SIZE,
        warmup_steps=5,
        logging_steps=20,
        remove_unused_columns=False,
        save_strategy="no",
        report_to="none",
    )
    Trainer(model, arguments, data_collator=model.collate, train_dataset=examples, optimizers=(optimizer, None)).train()
    learned = model.projector.state_dict(prefix="projector.") | model.adapters
    save_file(learned, Path(output, "learned.safetensors"))
    return model


if __name__ == "__main__":
    text_model, folder = sys.argv[1:]
    ptbxl = load_database("ptbxl")
    chat = train(text_model, make_examples(ptbxl["train"], TRAINING_CASES), folder)
    held_out = make_examples(ptbxl["validation"], 50)
    right = [said == example["answer"] for said, example in zip(chat.answer(held_out), held_out, strict=True)]
    print(f"Right answers on unseen patients: {np.mean(right):.3f}")
