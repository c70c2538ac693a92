"""Pushing checkpoints, vocabularies and data sets to the Hub, each with a card."""

import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from datasets import Dataset, DatasetDict
from huggingface_hub import DatasetCard, HfApi
from transformers import AutoModel

from ..errors import EcgError
from ..models.loading import load_pair, load_tokenizer
from ..storage import PathLike, resolve_folder, write_text
from .cards import dataset_card, folder_card

# Nothing else in the folder leaves the machine: it may hold recordings.
MODEL_FILES = (
    "config.json", "generation_config.json", "model.safetensors", "tokenizer_config.json", "vocabulary.json",
    "vocabulary.safetensors", "metrics.json", "confusion_matrix.png", "learning_curves.png",
)  # fmt: skip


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


def push_checkpoint(checkpoint: PathLike, repo_id: str, *, private: bool = False) -> str:
    """Push a saved model with its tokenizer, or a tokenizer alone, in one commit. Returns the repository's id."""
    source = Path(resolve_folder(checkpoint))
    if not source.is_dir():
        raise EcgError(f"There is no folder {checkpoint}. Give a saved folder or a shipped name.")
    parts = load_pair(source, AutoModel) if (source / "config.json").exists() else (load_tokenizer(source),)
    with tempfile.TemporaryDirectory() as folder, _hub_errors(repo_id):
        for name in (name for name in MODEL_FILES if (source / name).exists()):
            shutil.copyfile(source / name, Path(folder, name))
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
