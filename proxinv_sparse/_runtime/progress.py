"""The progress bar."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple


class Bar(NamedTuple):
    advance: Callable[[int], object]  #: takes a number of columns that are finished
    tell: Callable[[str], object] | None = None  #: takes what is being done meanwhile


@contextmanager
def progress_bar(total: int, wanted: bool | None, done: int = 0) -> Iterator[Bar]:
    """None means: on a terminal."""
    if not (sys.stderr is not None and sys.stderr.isatty() if wanted is None else wanted):
        yield Bar(lambda count: None)
        return
    from tqdm import tqdm

    def tell(words: str) -> None:
        bar.set_postfix_str(words, refresh=False)
        bar.update(0)  # which redraws it no more than ten times a second

    # Unasked, it appears only once a job has proved slow.
    with tqdm(
        total=total, initial=done, unit="column", delay=0 if wanted else 1, leave=bool(wanted), miniters=0
    ) as bar:
        yield Bar(bar.update, tell)
