"""Pushing checkpoints, vocabularies and data sets to the Hub, each with a card."""

import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from datasets import Dataset, DatasetDict
from huggingface_hub import DatasetCard, HfApi
from transformers import AutoModel, AutoModelForMaskedLM, AutoProcessor

from ..errors import EcgError
from ..models.loading import load_pair, load_tokenizer
from ..quiet import quietly
from ..storage import PathLike, resolve_folder, write_text
from ..tokenization.base import EcgTokenizer
from .card_parts import saved_json
from .cards import dataset_card, folder_card
from .vocabulary_card import write_gallery

# Nothing else in the folder leaves the machine: it may hold recordings.
MODEL_FILES = (
    "config.json", "generation_config.json", "model.safetensors", "tokenizer_config.json", "vocabulary.json",
    "vocabulary.safetensors", "added_tokens.json", "metrics.json", "confusion_matrix.png", "learning_curves.png",
    "calibration.png",
)  # fmt: skip
# A model of recordings and words has these too. Its processor keeps a tokenizer's files in a folder of their own.
_PROCESSOR_FILES = ("processor_config.json", "tokenizer.json", "special_tokens_map.json", "vocab.txt")


@contextmanager
def _hub_errors(repo_id: str) -> Iterator[None]:
    try:
        yield
    except EcgError:
        raise
    except Exception as error:  # the client raises its own errors and those of its HTTP library
        cause = " ".join(str(error).split())[:300]
        raise EcgError(
            f"Could not push to {repo_id} ({cause}). Check the name, the network and `hf auth login`."
        ) from error


def _own_files(source: Path) -> list[Path]:
    if not (source / _PROCESSOR_FILES[0]).exists():
        return [source / name for name in MODEL_FILES if (source / name).exists()]
    folders = [source, *(path.parent for path in source.glob("[!.]*/tokenizer_config.json"))]
    folders = [folder for folder in folders if folder == source or not (folder / "config.json").exists()]
    return [
        folder / name for folder in folders for name in (*MODEL_FILES, *_PROCESSOR_FILES) if (folder / name).exists()
    ]


def _loaded(source: Path) -> Sequence[object]:
    """What was saved there. Loading it shows that it is whole."""
    if not (config := saved_json(source, "config.json")):
        return [load_tokenizer(source)]
    if (source / _PROCESSOR_FILES[0]).exists():
        with quietly():
            return [auto.from_pretrained(source, trust_remote_code=False) for auto in (AutoModel, AutoProcessor)]
    masked = any(name.endswith("ForMaskedLM") for name in config.get("architectures") or ())  # BERT's has no pooler
    return load_pair(source, AutoModelForMaskedLM if masked else AutoModel)


def push_checkpoint(checkpoint: PathLike, repo_id: str, *, private: bool = False) -> str:
    """Push a saved model with its tokenizer, or a tokenizer alone, in one commit. Returns the repository's id."""
    source = Path(resolve_folder(checkpoint))
    if not source.is_dir():
        raise EcgError(f"There is no folder {checkpoint}. Give a saved folder or a shipped name.")
    parts = _loaded(source)
    with tempfile.TemporaryDirectory() as folder, _hub_errors(repo_id):
        for file in _own_files(source):
            target = folder / file.relative_to(source)
            target.parent.mkdir(exist_ok=True)
            shutil.copyfile(file, target)
        if isinstance(parts[0], EcgTokenizer):
            write_gallery(parts[0], Path(folder))
        for part in (part for part in parts if hasattr(part, "add_remote_code")):
            part.add_remote_code(folder)
        repo_id = HfApi().create_repo(repo_id, private=private, exist_ok=True).repo_id
        _check_private(repo_id, "model", private)
        write_text(Path(folder, "README.md"), folder_card(source, repo_id))
        HfApi().upload_folder(repo_id=repo_id, folder_path=folder, commit_message="Upload from ecg-lm")
    return repo_id


def _check_private(repo_id: str, kind: str, private: bool) -> None:
    """Creating a repository does not change one that exists."""
    if private and not HfApi().repo_info(repo_id, repo_type=kind).private:
        raise EcgError(f"{repo_id} exists and is public. Choose another name, or say that it may be public.")


def push_dataset(
    data: Dataset | DatasetDict, repo_id: str, *, private: bool = True, databases: Sequence[str] = ()
) -> str:
    """Push rows as Parquet, privately unless told otherwise. The card credits the named public `databases`."""
    splits = data if isinstance(data, DatasetDict) else DatasetDict(train=data)
    with _hub_errors(repo_id):
        repo_id = HfApi().create_repo(repo_id, repo_type="dataset", private=private, exist_ok=True).repo_id
        _check_private(repo_id, "dataset", private)
        splits.with_format(None).push_to_hub(repo_id, private=private)
        columns = next(iter(splits.values())).column_names
        card = DatasetCard(
            dataset_card(repo_id, databases, columns, {name: len(rows) for name, rows in splits.items()})
        )
        for key, value in DatasetCard.load(repo_id).data.to_dict().items():  # where `datasets` lists its files
            card.data[key] = value
        HfApi().upload_file(
            path_or_fileobj=card.content.encode(), path_in_repo="README.md", repo_id=repo_id, repo_type="dataset"
        )
    return repo_id
