"""Pictures of draws, envelopes, weights and convergence. Matplotlib is imported on first use."""

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._src.base.arguments import ArrayLike, as_count, as_host_tree
from jaxmc._src.base.extras import import_extra
from jaxmc._src.base.settings import entry_point
from jaxmc._src.base.status import check
from jaxmc._src.base.struct import PyTree, brief
from jaxmc._src.base.trees import is_scalar
from jaxmc._src.core.estimate import normal_multiplier
from jaxmc._src.core.random import as_key
from jaxmc._src.core.sampler import Sampler, joint_log_density
from jaxmc._src.estimators.summary import coordinate_name, named_leaves
from jaxmc._src.estimators.weighted import WeightedSamples
from jaxmc._src.tracing.capture import capture_scalar

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["convergence", "corner", "draws", "envelope", "weights"]

_BLUE, _ORANGE, _GREEN = "#0072B2", "#D55E00", "#009E73"  # distinct under colour blindness
_POINTS_A_BIN = 12  # of a density's curve


@entry_point
def draws(
    x: PyTree,
    density: Sampler | Callable[[PyTree], ArrayLike] | None = None,
    *,
    bins: int = 80,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draws against their density: a histogram on the line, or a scatter plot in the plane.

    Args:
        x: draws of shape (n,) or (n, 2). The far tails of heavy-tailed ones are left out.
        density: a sampler with a density, or a log-density up to a constant.
        bins: the number of bins on the line.
        ax: the Matplotlib Axes to draw on, by default new ones.

    Examples:
        >>> sampler = jaxmc.Gamma(2.5)
        >>> jaxmc.plot.draws(sampler.sample(key, 5000), sampler).get_ylabel()
        'density'
    """
    points = _finite("x", x)
    if points.shape[1:] not in ((), (1,), (2,)) or points.ndim == 0 or len(points) < 2:
        raise ValueError(f"x must have shape (n,) or (n, 2), not {points.shape}. Pick coordinates.")
    one = jax.ShapeDtypeStruct(points.shape[1:], jax.dtypes.canonicalize_dtype(points.dtype))
    if isinstance(density, Sampler):
        density = functools.partial(joint_log_density, density)
    fn = None if density is None else capture_scalar("density", density, one)

    def heights(grid: np.ndarray) -> np.ndarray:
        assert fn is not None
        logs = np.asarray(jax.jit(type(fn).map)(fn, grid.reshape(-1, *one.shape)), float)
        logs = np.where(logs < np.inf, logs, -np.inf)
        return np.exp(logs - logs.max())

    ax = _axes(ax)
    if points.shape[1:] == (2,):
        ranges = [_view(column) for column in points.T]
        first, second = points[:4000].T
        ax.scatter(first, second, s=4, alpha=0.35, color=_BLUE, linewidths=0, label="draws")
        if fn is not None:
            axes = np.meshgrid(*(np.linspace(*ends, 200) for ends in ranges))
            surface = heights(np.stack(axes, -1)).reshape(200, 200)
            ax.contour(*axes, surface, [0.01, 0.1, 0.3, 0.6, 0.9], colors="black", linewidths=0.8)
            ax.plot([], [], color="black", linewidth=0.8, label="density")
        ax.set(xlim=ranges[0], ylim=ranges[1], xlabel="x[0]", ylabel="x[1]")
    else:
        low, high = _view(points)
        is_whole, bins = points.dtype.kind in "biu", as_count("bins", bins)
        edges = np.linspace(low, high, bins + 1)
        if is_whole:  # each bin holds equally many whole numbers
            low, high = np.ceil(low), np.floor(high)
            width = max((high - low + 1) // bins, 1)
            edges = np.arange(low, high + width + 1, width) - 0.5
        counts = np.histogram(points.astype(float), edges)[0]
        bars = counts / len(points) / np.diff(edges)
        ax.stairs(bars, edges, fill=True, color=_BLUE, alpha=0.5, label="draws")
        if fn is not None:
            num_points = int(min(width, _POINTS_A_BIN)) if is_whole else _POINTS_A_BIN
            grid = (
                edges[:-1, None]
                + np.diff(edges)[:, None] * (np.arange(num_points) + 0.5) / num_points
            )
            grid = np.round(grid) if is_whole else grid
            curve = heights(grid.astype(points.dtype)).reshape(grid.shape)
            curve *= _scale_to(bars, curve)
            style = "." if is_whole and width == 1 else "-"
            ax.plot(grid.ravel(), curve.ravel(), style, color="black", label="density")
        ax.set(xlabel="x", ylabel="density", ylim=(0, 1.25 * bars.max()))
    ax.legend()
    return ax


@entry_point
def corner(
    x: PyTree, *, names: Sequence[str] | None = None, bins: int = 50, figure: "Figure | None" = None
) -> np.ndarray:
    """Every coordinate's histogram, and below those the density of every pair.

    Args:
        x: draws along a leading axis: an array or a pytree of arrays.
        names: the coordinates to show, named as in `jaxmc.summary`. By default the first eight.
        bins: the number of bins along each axis.
        figure: the Matplotlib Figure to draw on, by default a new one.

    Returns:
        The square array of Axes.

    Examples:
        >>> x = jaxmc.Normal(jnp.zeros(2)).sample(key, 5000)
        >>> jaxmc.plot.corner({"a": x, "b": x[:, 0] ** 2}).shape
        (3, 3)
    """
    leaves = named_leaves(as_host_tree("x", x))
    if {leaf.shape[:1] for _, leaf in leaves} & {(), (0,), (1,)} or not leaves:
        raise ValueError("x must hold at least two draws along its leading axis.")
    columns = {
        coordinate_name(name, index): leaf[:, *index]
        for name, leaf in leaves
        for index in np.ndindex(leaf.shape[1:])
    }
    names = list(columns)[:8] if names is None else list(names)
    if unknown := [name for name in names if name not in columns]:
        raise ValueError(f"names has {unknown}, but the coordinates are {list(columns)}.")
    values = [_finite("x", columns[name]).astype(float) for name in names]
    size = len(names)
    edges = [np.linspace(*_view(column), as_count("bins", bins) + 1) for column in values]
    if figure is None:
        pyplot = import_extra("matplotlib.pyplot", "plot")
        figure = pyplot.figure(figsize=(1.6 * size + 1,) * 2, layout="constrained")
    axes = figure.subplots(size, size, sharex="col", squeeze=False)
    for (row, column), ax in np.ndenumerate(axes):
        ax.set_visible(column <= row)
        if column == row:
            ax.stairs(*np.histogram(values[row], edges[row]), fill=True, color=_BLUE, alpha=0.6)
            ax.set_yticks([])
        elif column < row:
            counts = np.histogram2d(values[row], values[column], (edges[row], edges[column]))[0]
            shown = np.ma.masked_equal(counts, 0) ** 0.5  # the root keeps light modes visible
            ax.pcolormesh(edges[column], edges[row], shown, cmap="Blues", vmin=0)
            ax.tick_params(labelleft=column == 0)
            ax.set_ylabel(names[row] if column == 0 else "")
        ax.set_xlabel(names[column] if row == size - 1 else "")
    return axes


@entry_point
def envelope(
    sampler: Sampler, key: Array | None = None, *, num_points: int = 300, ax: "Axes | None" = None
) -> "Axes":
    """The envelope, density and squeeze of a scalar `rejection`, `ars` or `certified` sampler.

    Points spread uniformly under the envelope show which proposals are accepted and rejected.

    Args:
        sampler: the sampler.
        key: a PRNG key for the points, by default a fixed one.
        num_points: how many points to show.
        ax: the Matplotlib Axes to draw on, by default new ones.

    Examples:
        >>> jaxmc.plot.envelope(jaxmc.ars(lambda x: -(x**2) / 2)).get_xlabel()
        'x'
    """
    if not hasattr(sampler, "log_envelope") or not is_scalar(sampler.event):
        raise TypeError(
            f"sampler must be a scalar rejection, ars or certified sampler, not {brief(sampler)}."
        )
    first, second = jax.random.split(jax.random.key(0) if key is None else as_key(key))
    low, high = _view(np.asarray(sampler.sample(first, 2000)))
    low, high = (
        max(low - (high - low) / 8, sampler.support[0]),
        min(high + (high - low) / 8, sampler.support[1]),
    )
    x = np.linspace(low, high, 4001)[1::2]
    logs = np.nan_to_num(np.asarray(sampler.unnormalized_log_prob(x), float), nan=-np.inf)
    density = np.exp(logs - logs.max())
    upper, lower = (
        np.exp(np.asarray(f(x), float) - logs.max())
        for f in (sampler.log_envelope, sampler.log_squeeze)  # type: ignore[attr-defined]
    )

    u, v = np.asarray(jax.random.uniform(second, (2, as_count("num_points", num_points, 0))))
    index = np.searchsorted(np.cumsum(upper)[:-1], u * upper.sum())
    height = v * upper[index]
    is_accepted = height <= density[index]

    ax = _axes(ax)
    ax.plot(x, upper, color=_ORANGE, label="envelope")
    ax.plot(x, density, color="black", label="density")
    if np.any(lower > 0):
        ax.plot(x, lower, "--", color=_GREEN, label="squeeze")
    ax.plot(
        x[index[is_accepted]], height[is_accepted], ".", color=_BLUE, markersize=4, label="accepted"
    )
    ax.plot(
        x[index[~is_accepted]],
        height[~is_accepted],
        "x",
        color=_ORANGE,
        markersize=4,
        label="rejected",
    )
    ax.set(xlabel="x", ylabel="density, relative to its peak", ylim=(0, None))
    ax.legend()
    return ax


@entry_point
def weights(weighted: WeightedSamples, *, ax: "Axes | None" = None) -> "Axes":
    """Importance weights from largest to smallest. A steep start means that a few dominate.

    Examples:
        >>> weighted = jaxmc.importance(key, lambda x: -(x**2), jaxmc.Normal(), 2000)
        >>> jaxmc.plot.weights(weighted).get_xscale()
        'log'
    """
    if not isinstance(weighted, WeightedSamples):
        raise TypeError(f"weighted must be WeightedSamples, not {brief(weighted)}.")
    check(weighted)
    ordered = np.sort(np.asarray(weighted.weights))[::-1]
    ranks = np.unique(np.geomspace(1, ordered.size, 1000).round().astype(int))
    ax = _axes(ax)
    ax.loglog(
        ranks, ordered[ranks - 1] * ordered.size, ".-", color=_BLUE, markersize=3, label="weights"
    )
    ax.axhline(1, color="black", linestyle=":", label="equal weights")
    title = f"ESS {weighted.ess:,.0f} of {ordered.size:,}, Pareto k {weighted.pareto_k:.2f}"
    ax.set(xlabel="rank", ylabel="weight / mean weight", title=title)
    ax.set_ylim(bottom=max(ax.get_ylim()[0], 1e-3), top=max(2 * ordered[0] * ordered.size, 3))
    ax.legend()
    return ax


@entry_point
def convergence(
    values: PyTree,
    fn: Callable[[PyTree], ArrayLike] | None = None,
    *,
    truth: float | None = None,
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """A running mean with its confidence interval, against the number of draws.

    Args:
        values: independent draws along a leading axis, or `WeightedSamples`.
        fn: maps one draw to the number to average. By default that is the draw itself.
        truth: a value to mark.
        level: the confidence level of the band.
        ax: the Matplotlib Axes to draw on, by default new ones.

    Examples:
        >>> x = jaxmc.Normal().sample(key, 5000)
        >>> jaxmc.plot.convergence(x, jnp.exp, truth=jnp.exp(0.5)).get_xlabel()
        'number of draws'
    """
    is_weighted = isinstance(values, WeightedSamples)
    points = as_host_tree("values", values.samples if is_weighted else values)
    y: Any = points if fn is None else jax.vmap(fn)(points)
    if jnp.ndim(y) != 1 or len(y) < 2:
        raise ValueError("There must be one number for each of two or more draws. Pass fn.")
    w = _finite("the weights", values.weights).astype(float) if is_weighted else np.ones(len(y))
    y = _finite("values", np.where(w > 0, y, 0)).astype(float)
    center = np.average(y, weights=w)
    n = np.unique(np.geomspace(min(10, len(y)), len(y), 400).round().astype(int))
    total, first, *squares = (
        np.cumsum(w**a * (y - center) ** b)[n - 1]
        for a, b in ((1, 0), (1, 1), (2, 0), (2, 1), (2, 2))
    )
    with np.errstate(invalid="ignore"):
        mean = first / total
        spread = np.maximum(squares[2] - 2 * mean * squares[1] + mean**2 * squares[0], 0)
        margin = normal_multiplier(level) * np.sqrt(spread * n / (n - 1)) / total

    ax, mean = _axes(ax), center + mean
    ax.semilogx(n, mean, color=_BLUE, label="estimate")
    label = f"{100 * level:g}% interval"
    ax.fill_between(
        n, mean - margin, mean + margin, color=_BLUE, alpha=0.2, linewidth=0, label=label
    )
    if truth is not None:
        ax.axhline(truth, color="black", linestyle=":", label="truth")
    ax.set(xlabel="number of draws", ylabel="estimate")
    ax.legend()
    return ax


def _axes(ax: "Axes | None") -> "Axes":
    if ax is None:
        _, ax = import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")
    return ax


def _finite(name: str, values: ArrayLike) -> np.ndarray:
    array = as_host_tree(name, values if hasattr(values, "shape") else np.asarray(values))
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite. If a sampler failed, jaxmc.check(info) says why.")
    return array


def _scale_to(bars: np.ndarray, curve: np.ndarray) -> float:
    """The factor that fits a curve, which has a row for each bar. Steep rows are left out."""
    is_gentle = curve.max(1) <= 2 * curve.min(1)
    if not bars[is_gentle].sum() > 0.1 * bars.sum() or not curve[is_gentle].any():
        is_gentle[:] = True
    return float(bars[is_gentle].sum() / curve[is_gentle].mean(1).sum())


def _view(x: np.ndarray) -> tuple[float, float]:
    """The range of the draws, without the far tails of a heavy-tailed law."""
    x = x.astype(float)
    first, third = np.quantile(x, [0.05, 0.95])
    reach = (third - first) / 2 or np.inf
    low, high = max(x.min(), first - reach), min(x.max(), third + reach)
    return (float(low), float(high)) if low < high else (low - 0.5, high + 0.5)
