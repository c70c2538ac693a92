"""What the package prints while it works, and what it keeps transformers from printing."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from .processes import rank_and_count


@contextmanager
def quietly() -> Iterator[None]:
    """No progress bars or load reports from transformers. The caller's own settings come back afterwards."""
    from transformers.utils import logging

    verbosity = logging.get_verbosity()
    bars = logging.is_progress_bar_enabled()
    logging.set_verbosity(max(verbosity, logging.ERROR))
    if bars:
        logging.disable_progress_bar()
    try:
        yield
    finally:
        logging.set_verbosity(verbosity)
        if bars:
            logging.enable_progress_bar()


def say(note: str) -> None:
    """Tell the user, once for all processes, of a choice that was made for them."""
    from tqdm.auto import tqdm

    if rank_and_count()[0] == 0:
        tqdm.write("".join(c if c.isprintable() else ascii(c)[1:-1] for c in note), file=sys.stderr)
