"""A progress bar for long eager runs, which are cut into stages on the host."""

import contextlib
from collections.abc import Callable, Iterator

import numpy as np
from jax.typing import ArrayLike

from jaxmc._src.base.status import is_eager

NUM_STAGES = 50  # smooth to watch, and too few for the trips to the host to matter


@contextlib.contextmanager
def progress_bar(
    is_wanted: bool, title: str, unit: str, total: int | None = None
) -> Iterator[Callable[[ArrayLike], None]]:
    """Yields a function that counts the work done. The bar shows only if the call is eager."""
    if not (is_wanted and is_eager()):
        yield lambda count: None
        return
    from tqdm.auto import tqdm

    with tqdm(desc=title, total=total, unit=f" {unit}", unit_scale=total is not None) as bar:
        yield lambda count: bar.update(int(np.asarray(count)))


def in_stages(num_steps: int, total: int, unit: str) -> Iterator[int]:
    """Yields rising step counts that end at `num_steps`, showing them as a share of `total`."""
    stage = max(-(-num_steps // NUM_STAGES), 1)
    with progress_bar(True, "", unit, total) as advance:
        for start in range(0, num_steps, stage):
            stop = min(start + stage, num_steps)
            yield stop
            advance(total * stop // num_steps - total * start // num_steps)
