"""Write `docs/reference.md` from the public names and the commands: `python -m benchmarks.reference`."""

import argparse
import inspect
import re
from collections.abc import Callable, Iterator
from functools import cache
from importlib import import_module

from ecg_lm.cli import build_parser
from ecg_lm.storage import write_text

from .tables import ROOT

PAGE = ROOT / "docs" / "reference.md"
_PUBLIC_MODULE = re.compile(r"^\| `(ecg_lm[\w.]*)` \|", re.M)  # a row of the table in docs/architecture.md
_SECTION = re.compile(r"^(Args|Attributes|Returns|Yields|Raises):\n", re.M)
_OPENING = """# Reference

Every command and every public name. `python -m benchmarks.reference` writes this page from the code.
"""


def _sentence(text: str) -> str:
    return " ".join(text.split())


def _option_row(action: argparse.Action) -> str:
    value = action.metavar if isinstance(action.metavar, str) else action.dest.upper()
    value += "..." if action.nargs in ("+", "*") else ""
    name = " ".join([*action.option_strings[-1:], *([] if action.nargs == 0 else [value])])
    notes = [_sentence((action.help or "") % vars(action)).rstrip(".")]
    if action.choices:
        notes.append("one of " + ", ".join(f"`{choice}`" for choice in action.choices))
    if action.required and action.option_strings:
        notes.append("required")
    elif action.nargs != 0 and isinstance(action.default, str | int | float) and "default" not in notes[0]:
        notes.append(f"default `{action.default}`")
    meaning = "; ".join(filter(None, notes)).replace("|", "\\|")
    return f"| `{name}` | {meaning} |"


def _commands(parser: argparse.ArgumentParser) -> Iterator[str]:
    for group in (action for action in parser._actions if isinstance(action, argparse._SubParsersAction)):
        summaries = {choice.dest: choice.help for choice in group._choices_actions}
        for name, command in group.choices.items():
            own = (argparse._HelpAction, argparse._SubParsersAction)
            shown = [a for a in command._actions if not isinstance(a, own) and a.help != argparse.SUPPRESS]
            yield f"### `{command.prog}`"
            yield _sentence(command.description or summaries.get(name) or "")
            yield "\n".join(["| Argument | Meaning |", "|---|---|", *map(_option_row, shown)]) if shown else ""
            yield from _commands(command)


def _is_ours(value: object) -> bool:
    return (getattr(value, "__module__", None) or "").startswith("ecg_lm")


def _call(name: str, function: Callable[..., object]) -> str:
    """Without annotations, or defaults other than plain values, whose spelling changes with the libraries' versions."""
    parts: list[str] = []
    for parameter in inspect.signature(function).parameters.values():
        if parameter.name in ("self", "cls"):
            continue
        if parameter.kind is parameter.KEYWORD_ONLY and not any(part.startswith("*") for part in parts):
            parts.append("*")
        part = str(parameter.replace(annotation=parameter.empty, default=parameter.empty))
        if parameter.default is not parameter.empty:
            plain = isinstance(parameter.default, str | int | float | None)
            part += f"={parameter.default!r}" if plain else "=..."
        parts.append(part)
    return f"`{name}({', '.join(parts)})`"


def _docstring(value: object) -> Iterator[str]:
    """Its paragraphs, with each section as a list. Examples are left to the other pages."""
    text = inspect.cleandoc(value.__doc__ or "")
    text = "\n\n".join(part for part in text.split("\n\n") if not part.lstrip().startswith(">>>"))
    opening, *sections = _SECTION.split(text)
    yield from map(_sentence, opening.split("\n\n"))
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        if title in ("Returns", "Yields"):
            yield f"{title}: {_sentence(body)}"
        else:
            entries = [_sentence(entry).partition(": ") for entry in re.split(r"\n(?= {4}\S)", body.strip("\n"))]
            prefix = "Raises " if title == "Raises" else ""
            yield "\n".join(f"- {prefix}`{name}`: {meaning}" for name, _, meaning in entries)


def _summary(value: object) -> str:
    return next(_docstring(value))


@cache
def _named_in_manual() -> set[str]:
    pages = [ROOT / "README.md", *(page for page in (ROOT / "docs").glob("*.md") if page != PAGE)]
    return {name for page in pages for name in re.findall(r"[.`](\w+)[(`]", page.read_text(encoding="utf-8"))}


def _members(kind: type) -> Iterator[str]:
    """The package's own methods and properties that the manual names. Any other is internal."""
    seen = set()
    for base in filter(_is_ours, kind.__mro__):
        for name, member in vars(base).items():
            function = getattr(member, "fget", None) or getattr(member, "func", None)
            is_property = function is not None
            function = function or getattr(member, "__func__", member)
            public = name == "__call__" or (not name.startswith("_") and name in _named_in_manual())
            if public and name not in seen and inspect.isfunction(function) and function.__doc__:
                seen.add(name)
                yield f"- {f'`.{name}`' if is_property else _call(f'.{name}', function)}: {_summary(function)}"


def _entry(name: str, value: object) -> Iterator[str]:
    yield f"### `{name}`"
    if inspect.isclass(value):
        start = value.__init__
        yield _call(name, start) if _is_ours(start) else ""
        yield from _docstring(value)
        yield "\n".join(_members(value))
    elif callable(value):
        yield _call(name, value)
        yield from _docstring(value)
    elif isinstance(value, dict):
        yield "A dictionary with the keys " + ", ".join(f"`{key}`" for key in value) + "."


def _module(name: str) -> Iterator[str]:
    module = import_module(name)
    # The model families' classes are many and alike, and transformers writes into their docstrings.
    families = [own for own in module.__all__ if name.endswith(".models") and own.startswith("Ecg")]
    yield f"## `{name}`"
    for own in sorted(set(module.__all__) - set(families), key=str.lower):
        yield from _entry(own, getattr(module, own))
    if families:
        yield "### Model classes"
        yield "[Models](models.md#families) describes them: " + ", ".join(f"`{own}`" for own in sorted(families)) + "."


def reference() -> str:
    """The page as it should be."""
    modules = _PUBLIC_MODULE.findall((ROOT / "docs" / "architecture.md").read_text(encoding="utf-8"))
    blocks = ["## Commands", *_commands(build_parser()), *(block for name in modules for block in _module(name))]
    return _OPENING + "\n" + "\n\n".join(filter(None, blocks)) + "\n"


if __name__ == "__main__":
    write_text(PAGE, reference())
