"""What the Hub asks of a card's metadata, as the docstrings of `huggingface_hub`'s card classes describe it."""

import numbers

from huggingface_hub import DatasetCard, ModelCard, RepoCard
from huggingface_hub.utils import validate_repo_id

LICENCES = ("apache-2.0", "mit", "cc-by-4.0", "odc-by", "other", "unknown")  # the part of the Hub's list in use here


def is_id(value):
    try:
        validate_repo_id(value)
    except ValueError:
        return False
    return True


def as_list(value):
    return value if isinstance(value, list) else [] if value is None else [value]


def result_errors(result):
    ids = {"task.type": result.task_type, "dataset.type": result.dataset_type, "metrics.type": result.metric_type}
    yield from (f'"{key}" must be an id, not {value!r}' for key, value in ids.items() if not is_id(value))
    if not isinstance(result.dataset_name, str) or not result.dataset_name:
        yield '"dataset.name" is required'
    if not isinstance(result.metric_value, numbers.Real | str) or result.metric_value != result.metric_value:
        yield f'"metrics.value" must be a number or text, not {result.metric_value!r}'


def metadata_errors(content, repo_type):
    try:
        raw = RepoCard(content).data.to_dict()
        data = (DatasetCard if repo_type == "dataset" else ModelCard)(content).data
    except Exception as error:
        return [f"the metadata cannot be read: {error}"]
    errors = [
        f'"{key}" must hold ids, not {value!r}'
        for key in ("base_model", "datasets", "metrics", "library_name", "pipeline_tag")
        for value in as_list(raw.get(key))
        if not is_id(value)
    ]
    errors += [f'"license" cannot be {value!r}' for value in as_list(raw.get("license")) if value not in LICENCES]
    if not isinstance(raw.get("tags", []), list) or not all(isinstance(tag, str) for tag in raw.get("tags", [])):
        errors.append('"tags" must be a list of strings')
    for result in getattr(data, "eval_results", None) or ():
        errors += result_errors(result)
    return errors
