"""The progress bar."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(total: int, wanted: bool | None, done: int = 0) -> Iterator[Callable[[int], object]]:
    """Gives a function to call with each number of columns finished. None means: on a terminal."""
    if not (sys.stderr is not None and sys.stderr.isatty() if wanted is None else wanted):
        yield lambda count: None
        return
    from tqdm import tqdm

    # Unasked, it appears only once a job has proved slow.
    with tqdm(total=total, initial=done, unit="column", delay=0 if wanted else 1, leave=bool(wanted)) as bar:
        yield bar.update
