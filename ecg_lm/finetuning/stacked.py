"""Joining a table's rows to the records of a stack, by their ids or by their order."""

import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from ..errors import EcgError, EcgWarning
from ..io.label_table import Title, id_titles, plain_title
from ..io.stacks import RecordStack
from ..quiet import say
from .labels import name_of
from .tables import SIGNAL_TITLES, Table

_EXAMPLES = 5


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:_EXAMPLES]) + (f" and {len(names) - _EXAMPLES:,} more" if len(names) > _EXAMPLES else "")


def _id_title(table: Table, stack: RecordStack) -> Title:
    if given := table.chosen.get("file"):
        if given not in table.titles:
            raise EcgError(f"There is no column {given!r} of ids. {table.listing()}")
        return given
    same = [title for title in table.titles if plain_title(title) == plain_title(stack.id_name)]
    return next(iter(same or id_titles(table.titles, ids_first=True)), None)


def _own_rows(table: Table, stack: RecordStack) -> Table:
    """A table may serve several stacks, and name each row's in a column, as CODE-15's `trace_file` does."""
    for title in (title for title in table.titles if "file" in plain_title(title)):
        if rows := [row for row, cell in enumerate(table.values(title)) if cell == stack.path.name]:
            own = table.with_rows(rows)
            return replace(own, titles=[other for other in own.titles if other != title])
    return table


def _by_id(names: Sequence[str], ids: Sequence[str], stack: RecordStack) -> list[int]:
    if repeated := [name for name, count in Counter(ids).items() if count > 1]:
        raise EcgError(
            f"{stack.path} has the {stack.id_name} {_some(repeated)} more than once. Give each record its own."
        )
    index = {name: i for i, name in enumerate(ids)}
    keys = [name if name in index else name.removesuffix(".0") for name in names]
    if unknown := [name for name in dict.fromkeys(keys) if name not in index]:
        raise EcgError(
            f"The ids do not match: the table has {_some(unknown)}, which {stack.path} lacks. Its {stack.id_name} "
            f"holds {_some(ids)}. Remove those rows, or name the table's column of ids with --file-column."
        )
    if unlabelled := sorted(set(ids) - set(keys)):
        message = f"The table has no row for the {stack.id_name} {_some(unlabelled)}, so those records are not used."
        warnings.warn(message, EcgWarning, stacklevel=2)
    return [index[key] for key in keys]


def joined_to_stack(table: Table, stack: RecordStack) -> Table:
    """The table with a column of signals, each of which is read only when it is asked for."""
    table = _own_rows(table, stack)
    title = _id_title(table, stack)
    names = [f"record {i}" for i in range(len(table.places))]
    if title is not None:
        names = [name_of(cell) for cell in table.column(title)]
    if stack.ids and title is not None:
        records = _by_id(names, stack.ids, stack)
        say(f"Rows are joined to records by {title!r}.")
    elif len(names) != len(stack):
        raise EcgError(
            f"{stack.path} holds {len(stack):,} records, but the table has {len(names):,} rows. "
            "Give a row for each record, in their order; or give both the file and the table an id for each."
        )
    else:
        if stack.ids:
            message = f"The table has no column {stack.id_name!r}, so its rows are joined to the records by order."
            warnings.warn(message, EcgWarning, stacklevel=2)
        else:
            say("Rows are joined to records by their order.")
        records, names = list(range(len(stack))), stack.ids or names
    table = table.with_columns({"file": names, SIGNAL_TITLES[0]: records})
    chosen = {role: given for role, given in table.chosen.items() if role != "file"}
    return replace(table, chosen=chosen, signal=lambda _, row: {"array": stack[records[row]]})
