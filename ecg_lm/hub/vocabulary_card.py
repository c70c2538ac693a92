"""The card of a vocabulary, from what training noted in it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from huggingface_hub import ModelCardData

from ..tokenization.base import EcgTokenizer
from ..tokenization.vocabulary import FILES, Vocabulary
from .card_parts import IDENTIFYING, RESEARCH, assemble, example, licence_of, training_text
from .markdown import markdown_table

GALLERY = "gallery.png"
_CLUSTER_SETTINGS = ("clustering", "shared", "windows_ms", "points", "unit", "upright", "peak_method", "denoise")
_MEASURED_ON = {
    "refitted": "held-out recordings, with a vocabulary that was fitted in the same way but without their patients",
    "held out": "held-out recordings that the author chose",
    "training": "of the training recordings, so these figures are not from held-out beats",
}
_FIGURES = {
    "rebuilding_error": "Rebuilding error",
    "tokens_a_second": "Tokens a second",
    "bits_a_second": "Bits a second",
}


def _summary(vocabulary: Vocabulary) -> str:
    settings = vocabulary.settings
    if vocabulary.is_wave_v2:
        return "It describes each beat, each second without one, and each lead's template beat in mV, on any leads."
    if "fields" in settings:
        return f"Each beat becomes {len(settings['fields'])} tokens: {', '.join(settings['fields'])}."
    steps = settings["steps"]
    return f"Each time step of {len(steps['leads'] or [1])} lead(s) at {steps['rate']:g} Hz becomes one token."


def _listed(value: object) -> object:
    if isinstance(value, list):
        return ", ".join(map(str, value))
    return value if isinstance(value, int) and not isinstance(value, bool) else str(value)


def _settings(vocabulary: Vocabulary) -> str:
    settings = vocabulary.settings
    chosen: dict[str, object] = {
        key: vocabulary.training[key] for key in ("preset", "seed", "clustering") if key in vocabulary.training
    }
    if "steps" in settings:
        chosen |= settings["steps"] | {key: value for key, value in settings.items() if key != "steps"}
    else:
        codebooks = vocabulary.under("codebook")
        if codebooks:
            chosen["clusters"] = [
                f"{field} {len(codebooks[field])}" for field in settings.get("limits", settings["fields"])
            ]
            chosen |= {key: settings[key] for key in _CLUSTER_SETTINGS if key in settings}
        chosen |= {"fields": len(settings["fields"])} | ({"segmenter": True} if "segmenter" in settings else {})
    return markdown_table([{"Setting": f"`{key}`", "Value": _listed(value)} for key, value in chosen.items()])


def _size(training: Mapping[str, Any]) -> str:
    """How much the vocabulary learned from, as far as it was recorded."""
    row = {key.capitalize(): training[key] for key in ("recordings", "patients", "hours", "beats") if key in training}
    if "leads" in training:
        names = {lead: "unnamed or other" if lead == "?" else lead for lead in training["leads"]}
        row["Leads"] = ", ".join(f"{names[lead]} ({count:,})" for lead, count in training["leads"].items())
        row["Sampling rate, Hz"] = " to ".join(dict.fromkeys(f"{rate:g}" for rate in training["sampling_rates"]))
    return f"{markdown_table([row])}\n\n" if row else ""


def _figures(evaluation: Mapping[str, Any]) -> str:
    rows = []
    for title, figures in (("This one", evaluation["own"]), ("`wave-v2`", evaluation["wave-v2"])):
        row = {"Vocabulary": title} | {column: figures.get(key) for key, column in _FIGURES.items()}
        if "rebuilding_error" in figures:
            row[_FIGURES["rebuilding_error"]] = f"{figures['rebuilding_error']:.1%}"
        rows.append(row)
    return (
        f"{markdown_table(rows, 1)}\n\nMeasured on up to 30 s each of {evaluation['recordings']} "
        f"{_MEASURED_ON[evaluation['data']]}. The error is the median, over {evaluation['wave-v2'].get('beats', 0):,} "
        "beats on one lead, of the RMS difference between a beat and its rebuilt form, as a share of the beat's own "
        "RMS. Level, gain and a shift of up to 60 ms are free. Bits are those of the ids, with no compression."
    )


def _training(vocabulary: Vocabulary) -> str:
    training = vocabulary.training
    fixed = "fields" in vocabulary.settings and not vocabulary.under("codebook")
    return _size(training) + training_text({"data": [] if fixed else ["the author's own recordings"]} | training)


def tokenizer_card(folder: Path, name: str, gallery: bool = True, license: str | None = None) -> str:
    """From a tokenizer's own files. With `gallery`, it shows the picture that `write_gallery` draws."""
    vocabulary = Vocabulary.load(*(str(folder / file) for file in FILES.values()))
    training = vocabulary.training
    lines = f'tokenizer = AutoTokenizer.from_pretrained("{name}")'
    if not vocabulary.settings.get("steps", {}).get("leads"):
        lines += "\nprint(tokenizer.tokenize(recording)[:6])"
    picture = f"![The shape of each cluster]({GALLERY})\n\nEach panel is the centroid of a token, the commonest first."
    sections = {
        "Use": example("AutoTokenizer", lines),
        "Figures": _figures(training["evaluation"]) if "evaluation" in training else "",
        "Gallery": picture if gallery and vocabulary.under("codebook") else "",
        "Settings": _settings(vocabulary),
        "Training data": _training(vocabulary),
        "Limits": f"{RESEARCH} Tokens are lossy. A model must be trained with this very vocabulary "
        f"(`{vocabulary.fingerprint}`). {IDENTIFYING}",
    }
    metadata = ModelCardData(
        tags=["ecg", "ecg-lm", "tokenizer"], library_name="transformers", license=licence_of(folder, license)
    )
    return assemble(metadata, name, f"An `ecg-lm` tokenizer. {_summary(vocabulary)}", sections)


def write_gallery(tokenizer: EcgTokenizer, folder: Path) -> None:
    """Draw the card's picture, if the vocabulary has clusters. It shows what the vocabulary holds, and no recording."""
    from ..tokenization.wave.plots import plot_centroids

    if tokenizer.vocabulary.under("codebook"):
        plot_centroids(tokenizer.vocabulary).savefig(folder / GALLERY)
