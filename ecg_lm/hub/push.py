"""Pushing checkpoints, vocabularies and data sets to the Hub, each with a card, and privately unless told otherwise."""

import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from datasets import Dataset, DatasetDict
from huggingface_hub import DatasetCard, HfApi

from ..errors import EcgError
from ..models.loading import load_pair, load_tokenizer, save_merged
from ..quiet import say
from ..storage import ADAPTER_CONFIG, MODEL_FILES, PathLike, matching, resolve_folder, saved_json, write_text
from .cards import dataset_card, folder_card
from .export import saved_auto_class
from .vocabulary_card import GALLERY, write_gallery

# An earlier push may have left any of these, and one that is stale breaks the model beside it.
_PUSHED_FILES = (*MODEL_FILES, GALLERY, "modeling_ecg.py", "tokenization_ecg.py")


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


def _open_repository(repo_id: str, kind: str, private: bool, contents: str) -> str:
    """Create it if need be, say what will go there, and return its full id. One that exists keeps its visibility."""
    repo_id = HfApi().create_repo(repo_id, repo_type=kind, private=private, exist_ok=True).repo_id
    is_private = HfApi().repo_info(repo_id, repo_type=kind).private
    if private and not is_private:
        raise EcgError(f"{repo_id} exists and is public. Choose another name, or give --public (private=False).")
    say(f"Sending to {repo_id}, which is {'private' if is_private else 'public'}: {contents}")
    return repo_id


def _gather(source: Path, folder: Path) -> None:
    """Copy a model's own files, and no others: its folder may hold recordings, or tables that name patients."""
    if (source / ADAPTER_CONFIG).exists():
        save_merged(source, folder)
    else:
        for file in matching(source, MODEL_FILES):
            shutil.copyfile(file, folder / file.name)
    # The copy is loaded, and not the original, so that what is sent is known to be whole.
    try:
        has_model = (folder / "config.json").exists()
        parts = load_pair(folder, saved_auto_class(folder)) if has_model else [load_tokenizer(folder)]
    except EcgError as error:
        raise EcgError(f"Nothing was sent. {str(error).replace(str(folder), str(source))}") from error
    if not has_model:
        write_gallery(parts[0], folder)
    for part in parts:
        if hasattr(part, "add_remote_code"):  # transformers' own families need none
            part.add_remote_code(folder)


def _refuse_unpooled_categories(folder: Path) -> None:
    """Release 0.3 saved every category of a covariate, even one that a single patient had. It saved no `low`."""
    for covariate in saved_json(folder, "config.json").get("covariates") or ():
        if covariate.get("categories") and "low" not in covariate:
            raise EcgError(
                f"config.json names each {covariate['name']} that training met ({', '.join(covariate['categories'])}), "
                "and a rare one can identify a patient. Push it privately, or fine-tune again, which pools rare ones."
            )


def push_checkpoint(checkpoint: PathLike, repo_id: str, *, private: bool = True, license: str | None = None) -> str:
    """Push a whole model with its tokenizer, or a tokenizer alone, in one commit. Returns the repository's id.

    An adapter is merged into its base first. `license` is a Hub id such as `mit`; without it, your model has none.
    """
    source = Path(resolve_folder(checkpoint))
    is_adapter = (source / ADAPTER_CONFIG).exists()
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        _gather(source, folder)
        if not private:
            _refuse_unpooled_categories(folder)
        names = sorted(["README.md", *(file.name for file in folder.iterdir())])
        with _hub_errors(repo_id):
            repo_id = _open_repository(repo_id, "model", private, ", ".join(names))
            write_text(folder / "README.md", folder_card(folder if is_adapter else source, repo_id, license=license))
            HfApi().upload_folder(
                repo_id=repo_id,
                folder_path=folder,
                delete_patterns=list(_PUSHED_FILES),
                commit_message="Upload from ecg-lm",
            )
    return repo_id


def push_dataset(
    data: Dataset | DatasetDict,
    repo_id: str,
    *,
    private: bool = True,
    databases: Sequence[str] = (),
    license: str | None = None,
) -> str:
    """Push rows as Parquet, privately unless told otherwise. The card credits the named public `databases`."""
    splits = data if isinstance(data, DatasetDict) else DatasetDict(train=data)
    columns = next(iter(splits.values())).column_names
    sizes = {name: len(rows) for name, rows in splits.items()}
    with _hub_errors(repo_id):
        contents = f"{sum(sizes.values()):,} rows of {', '.join(columns)}"
        repo_id = _open_repository(repo_id, "dataset", private, contents)
        splits.with_format(None).push_to_hub(repo_id, private=private)
        card = DatasetCard(dataset_card(repo_id, databases, columns, sizes, license))
        for key, value in DatasetCard.load(repo_id).data.to_dict().items():  # where `datasets` lists its files
            if key not in card.data.to_dict():
                card.data[key] = value
        HfApi().upload_file(
            path_or_fileobj=card.content.encode(), path_in_repo="README.md", repo_id=repo_id, repo_type="dataset"
        )
    return repo_id
