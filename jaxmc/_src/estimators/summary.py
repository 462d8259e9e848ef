"""A table of means, spreads and intervals."""

from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._src.base.arguments import as_host_tree, as_tolerance
from jaxmc._src.base.settings import entry_point
from jaxmc._src.base.status import check
from jaxmc._src.base.storage import reduce, register
from jaxmc._src.base.struct import PyTree
from jaxmc._src.estimators.weighted import WeightedSamples, replace_weightless

_MAX_ROWS = 60  # about a screenful


@register
class Summary(str):
    """The text of a table. `rows` holds its numbers, as `{row: {column: value}}`."""

    rows: dict[str, dict[str, float]]

    def __new__(cls, text: str = "", rows: dict[str, dict[str, float]] | None = None) -> "Summary":
        table = super().__new__(cls, text)
        table.rows = rows or {}
        return table

    def __reduce__(self) -> Any:
        return reduce(self, {"text": str(self), "rows": self.rows})

    def __repr__(self) -> str:
        return str(self)


@entry_point
def summary(x: PyTree, *, level: float = 0.95) -> Summary:
    """The mean, standard deviation, median and central interval of every coordinate.

    Args:
        x: draws along a leading axis (an array or a pytree), `WeightedSamples` or `Chains`. The
            table of chains adds the effective sample size and R-hat.
        level: the probability of the interval.

    Returns:
        A string that prints as a table. Its attribute `rows` holds the numbers.

    Examples:
        >>> print(jaxmc.summary({"a": jnp.arange(101.0)}))
           mean    sd  median  2.5%  97.5%
        a    50  29.3      50   2.5   97.5
    """
    tail = (1 - as_tolerance("level", level)) / 2
    levels = {"median": 0.5, f"{100 * tail:g}%": tail, f"{100 * (1 - tail):g}%": 1 - tail}
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(x)):
        raise TypeError("summary needs concrete values: call it outside jit, vmap and grad.")
    if isinstance(x, WeightedSamples):
        columns = _weighted_columns(x, levels)
    elif hasattr(x, "_pooled"):
        check(x)
        columns = _plain_columns(x._pooled, levels) | {"ess": x.ess, "rhat": x.rhat}
    else:
        columns = _plain_columns(as_host_tree("x", x), levels)

    rows: dict[str, dict[str, float]] = {}
    for column, tree in columns.items():
        for name, leaf in named_leaves(tree):
            for index, value in np.ndenumerate(np.asarray(leaf)):
                rows.setdefault(coordinate_name(name, index), {})[column] = float(value)
    return Summary(_format(rows), rows)


def named_leaves(tree: PyTree, reserved: Collection[str] = ()) -> list[tuple[str, Any]]:
    """A pytree's leaves, each with a name of its own. A lone array is `x`.

    A name that is taken gains an underscore, and so does one like `a[0]` if there is a leaf `a`.
    """
    paths = jax.tree_util.tree_leaves_with_path(tree)
    wanted = [jax.tree_util.keystr(path, simple=True, separator=".") or "x" for path, _ in paths]
    others, names = set(wanted), dict[str, None]()
    for first in wanted:
        name = first + "_" * (first.endswith("]") and first.rpartition("[")[0] in others)
        while name in names or name in reserved or (name != first and name in others):
            name += "_"
        names[name] = None
    return list(zip(names, (leaf for _, leaf in paths), strict=True))


def coordinate_name(name: str, index: tuple[int, ...]) -> str:
    """What to call an element of a leaf."""
    return name + (str(list(index)) if index else "")


def _plain_columns(draws: PyTree, levels: dict[str, float]) -> dict[str, PyTree]:
    leaves = jax.tree.leaves(draws)
    if not leaves or any(leaf.ndim == 0 or len(leaf) < 2 for leaf in leaves):
        raise ValueError("x must hold at least two draws along its leading axis.")
    values = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), draws)
    if any(np.isnan(leaf).any() for leaf in jax.tree.leaves(values)):
        raise ValueError("x holds NaN. If a sampler failed under jit, jaxmc.check(info) says why.")
    return {
        "mean": jax.tree.map(lambda leaf: leaf.mean(0), values),
        "sd": jax.tree.map(lambda leaf: leaf.std(0, ddof=1), values),
    } | {
        name: jax.tree.map(lambda leaf, q=q: np.quantile(leaf, q, 0), values)
        for name, q in levels.items()
    }


def _weighted_columns(weighted: WeightedSamples, levels: dict[str, float]) -> dict[str, PyTree]:
    check(weighted)
    weights = np.asarray(weighted.weights, np.float64)
    samples = replace_weightless(weighted.samples, weighted.log_weights > -jnp.inf)
    values = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), samples)

    def average(leaf: np.ndarray) -> np.ndarray:
        return np.average(leaf, 0, weights)

    quantiles = weighted.quantile(np.array(list(levels.values())))
    return {
        "mean": jax.tree.map(average, values),
        "sd": jax.tree.map(lambda leaf: np.sqrt(average((leaf - average(leaf)) ** 2)), values),
    } | {name: jax.tree.map(lambda leaf, i=i: leaf[i], quantiles) for i, name in enumerate(levels)}


def _format(rows: dict[str, dict[str, float]]) -> str:
    def cell(row: dict[str, float], column: str) -> str:
        if column in ("ess", "rhat"):
            return f"{row[column]:.{0 if column == 'ess' else 3}f}"
        # Show enough digits to see the spread, however far from zero the values are.
        has_spread = column != "sd" and 0 < row["sd"] < abs(row[column]) < np.inf
        extra = int(np.log10(abs(row[column]) / row["sd"])) if has_spread else 0
        return f"{row[column]:.{min(4 + extra, 12)}g}"

    columns = list(next(iter(rows.values()), {}))
    shown = list(rows.items())[:_MAX_ROWS]
    lines = [["", *columns], *([name, *(cell(row, c) for c in columns)] for name, row in shown)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    text = [
        "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
        for name, *cells in lines
    ]
    if len(rows) > _MAX_ROWS:
        text.append(f"... and {len(rows) - _MAX_ROWS} more in .rows")
    return "\n".join(text)
