"""Commands that make tokens and vocabularies."""

import json
import math
from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

from ..errors import EcgError
from ..processes import process_state
from ..storage import MODEL_FILES, atomic_file, matching
from .options import (
    Commands,
    add_command,
    add_corpus,
    add_file,
    add_json,
    add_model,
    add_overwrite,
    corpus,
    files_in,
    given,
    positive,
    print_json,
    say_used,
    seed,
)

CLUSTER_METHODS = ("kmeans", "spectral", "agglomerative")


def _in_words(row: Any) -> str:
    """One row of `describe`."""
    if row.field == "LEAD_":
        return f"| {row.lead}:"
    if not isinstance(row.field, str):
        return f"{row.token},"
    name = row.field.rstrip("_")
    if math.isnan(row.value):
        return f"{name} ?,"
    if row.unit == "cluster":
        return f"{name} #{row.value:.0f},"
    value = f"{row.value:.0f}" if row.unit in ("ms", "beats") else f"{row.value:.3g}"
    return f"{name} {value} {row.unit}," if row.unit in ("ms", "mV", "SD", "beats") else f"{name} {value},"


def tokenize(args: Namespace) -> None:
    """Print the tokens of a recording or a file of beat times, a token group to a line."""
    from ..io.read import as_source
    from ..io.recording import check_one_lead
    from ..models.loading import load_tokenizer
    from ..pipelines.inputs import leads_read
    from ..tokenization.batching import of_known_unit
    from ..tokenization.wave import EcgWaveTokenizer

    tokenizer = load_tokenizer(args.tokenizer)
    if args.describe and not isinstance(tokenizer, EcgWaveTokenizer):
        raise EcgError("--describe is for wave vocabularies. Leave it out, or give --tokenizer wave-v2.")
    source = as_source(args.file, args.sampling_rate, lead=args.lead, unit=args.unit)
    if len(leads_read(source, tokenizer)) == 1 and not tokenizer.reads_all_leads:
        check_one_lead(source, args.lead, args.tokenizer)
    tokens = tokenizer.encode_recording(of_known_unit(source) if tokenizer.reads_millivolts else source)
    say_used(args.tokenizer, leads_read(source, tokenizer))
    names = tokenizer.convert_ids_to_tokens(tokens.ids.tolist())
    table = tokenizer.describe(tokens.ids) if args.describe else None
    if args.json:
        result = {"input_ids": tokens.ids, "tokens": names, "beat_index": tokens.beat_index, "peaks": tokens.peaks}
        print_json(result if table is None else result | {"description": json.loads(table.to_json(orient="records"))})
        return
    words = names if table is None else [_in_words(row) for row in table.itertuples()]
    for start, stop in pairwise(tokens.cuts().tolist()):
        print(" ".join(words[start:stop]).replace(", |", " |").rstrip(","))


def train_tokenizer(args: Namespace) -> None:
    """Learn a wave or timestep vocabulary from recordings."""
    from ..outputs import check_folder, keep_earlier
    from ..tokenization.survey import surveyed
    from ..tokenization.timestep import train_timestep_tokenizer
    from ..tokenization.wave import EcgWaveTokenizer

    check_folder(args.output, inputs=args.files, overwrite=args.overwrite)
    if (args.output / "config.json").exists() and not args.overwrite:
        raise EcgError(
            f"{args.output} holds a model, which needs the vocabulary that it has. Give a new folder, or --overwrite."
        )
    settings = given(args, "clusters", "clustering")
    if args.kind == "timestep" and settings:
        raise EcgError(f"--{next(iter(settings))} is for wave vocabularies. Leave it out, or give --kind wave.")
    learn: Any = EcgWaveTokenizer.train if args.kind == "wave" else partial(surveyed, train_timestep_tokenizer)
    tokenizer = learn(corpus(args), seed=args.seed, **given(args, "preset", "unit"), **settings)
    training = tokenizer.vocabulary.training
    if args.database:
        training["data"] = [f"{args.database} {args.split or 'training'} split"]
    leads = (
        training["leads"] if tokenizer.reads_all_leads else tokenizer.vocabulary.settings.get("steps", {}).get("leads")
    )
    say_used(f"the {args.kind} preset {training['preset']}", leads or [args.lead or "II, or else the first"])
    if process_state().is_main_process:
        keep_earlier(args.output)
        tokenizer.save_pretrained(args.output, overwrite=True)
        print(args.output)


def _is_our_bpe(path: Path) -> bool:
    from ..tokenization.vocabulary import RESERVED

    try:
        saved = json.loads(path.read_bytes())
        return saved["model"]["type"] == "BPE" and tuple(saved["model"]["vocab"])[: len(RESERVED)] == RESERVED
    except (OSError, ValueError, LookupError, TypeError):
        return False


def bpe(args: Namespace) -> None:
    """Learn BPE merges over wave tokens, and write a plain tokenizer.json."""
    from ..io.read import as_source
    from ..models.loading import load_tokenizer
    from ..outputs import check_file
    from ..pipelines.inputs import leads_read
    from ..tokenization.batching import each_recording
    from ..vocabulary import train_bpe

    tokenizer = load_tokenizer(args.tokenizer)
    output = args.output / "tokenizer.json" if args.output.is_dir() else args.output
    inputs = [*files_in(args.files), *matching(Path(tokenizer.name_or_path), MODEL_FILES)]
    check_file(output, "BPE tokenizer", _is_our_bpe, inputs=inputs, overwrite=args.overwrite)
    leads: dict[str, None] = {}

    def sources() -> Iterator[Any]:
        for row in each_recording(corpus(args), None):
            source = as_source(row, unit=args.unit)
            leads.update(dict.fromkeys(leads_read(source, tokenizer)))
            yield source

    merged = train_bpe(tokenizer, sources(), merges=args.merges)
    say_used(args.tokenizer, leads)
    with atomic_file(output) as temporary:
        merged.save(str(temporary))
    print(output)


def _clusters(text: str) -> int | str:
    return text if text == "elbow" else positive(text)


def add_commands(commands: Commands) -> None:
    parser = add_command(commands, tokenize)
    add_file(parser, "a recording, or a file of beat times")
    add_json(parser)
    parser.add_argument("--describe", action="store_true", help="print what each token says, in ms, mV and ratios")
    add_model(parser, "wave-v2", "--tokenizer")

    parser = add_command(commands, train_tokenizer)
    add_corpus(parser)
    parser.add_argument("--output", type=Path, required=True, metavar="DIR")
    parser.add_argument("--kind", choices=("wave", "timestep"), default="wave")
    presets = "wave: v2 (the default) or elp; timestep: default, paper or one_lead"
    parser.add_argument("--preset", help=presets)
    parser.add_argument("--clusters", type=_clusters, help="for each wave: a number, or elbow")
    parser.add_argument("--clustering", choices=CLUSTER_METHODS)
    parser.add_argument("--seed", type=seed, default=0)
    add_overwrite(parser)

    parser = add_command(commands, bpe)
    add_corpus(parser)
    add_model(parser, "wave-v2", "--tokenizer")
    parser.add_argument("--merges", type=positive, default=8000)
    parser.add_argument("--output", type=Path, required=True, metavar="JSON")
    add_overwrite(parser)
