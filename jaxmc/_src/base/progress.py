"""A progress bar for long eager runs, which are cut into stages on the host."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from jaxmc._src.base.status import is_eager

NUM_STAGES = 50  # smooth to watch, and too few for the trips to the host to matter


def in_stages(num_steps: int, total: int, unit: str) -> Iterator[int]:
    """Yields rising step counts that end at `num_steps`, showing them as a share of `total`."""
    from tqdm.auto import tqdm

    stage = -(-num_steps // NUM_STAGES)
    with tqdm(total=total, unit=f" {unit}", unit_scale=True) as bar:
        for start in range(0, num_steps, max(stage, 1)):
            stop = min(start + stage, num_steps)
            yield stop
            bar.update(total * stop // num_steps - bar.n)


@contextlib.contextmanager
def progress_bar(is_wanted: bool, title: str, unit: str) -> Iterator[Callable[[Any], Any]]:
    """Yields a function that counts work of unknown length. It shows only if the call is eager."""
    if not (is_wanted and is_eager()):
        yield lambda count: None
        return
    from tqdm.auto import tqdm

    with tqdm(desc=title, unit=f" {unit}") as bar:
        yield lambda count: bar.update(int(count))
