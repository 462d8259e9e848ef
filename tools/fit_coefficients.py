"""Fits the tables of coefficients in the source, and prints them as they stand there.

The normal quantile's are in `core/normal.py`, and the normal hazard's in `numerics/hazard.py`. All
arithmetic is done by mpmath at 60 digits.
"""

import textwrap

import mpmath as mp

PRECISION = 60
SINGLE_DIGITS, DOUBLE_DIGITS = 9, 17


def quantile_ratio(w):
    """z / (2p - 1) for the normal quantile z at p, where w = -log(4p(1 - p))."""
    with mp.workdps(PRECISION + 40):  # 1 - |2p - 1| is as small as exp(-88)
        size = mp.sqrt(-mp.expm1(-w))
        return mp.sqrt(2) * mp.erfinv(size) / size


def hazard_excess(y):
    """h(z) - z for the normal hazard h, at z = y - 1/2."""
    z = y - mp.mpf(1) / 2
    return mp.npdf(z) / mp.ncdf(-z) - z


def chebyshev_nodes(low, high, count):
    angles = (mp.pi * (2 * k + 1) / (2 * count) for k in range(count))
    return [(low + high) / 2 + (high - low) / 2 * mp.cos(angle) for angle in angles]


def interpolant(fn, low, high, center, count):
    """The coefficients, in powers of x - center, of the Chebyshev interpolant on (low, high)."""
    nodes = chebyshev_nodes(mp.mpf(low), mp.mpf(high), count)
    powers = mp.matrix([[(x - center) ** k for k in range(count)] for x in nodes])
    return list(mp.lu_solve(powers, mp.matrix([fn(x) for x in nodes])))


def rational(fn, count, digits):
    """A numerator of `count` terms over a denominator of one more, fitted on the half-line.

    The relative error is least in squares. Multiplying it by the denominator makes the problem
    linear, and dividing by the previous round's undoes that (Sanathanan and Koerner 1963).
    """
    nodes = [4 * t / (1 - t) for t in chebyshev_nodes(mp.mpf(0), mp.mpf(1), 12 * count)]
    values = [fn(y) for y in nodes]
    bottom = [mp.binomial(count, k) / 4**k for k in range(count + 1)]
    for _ in range(6):  # by then the weights have settled
        rows, right = [], []
        for y, value in zip(nodes, values, strict=True):
            weight = 1 / polynomial(bottom, y)
            powers = [weight * y**k for k in range(count + 1)]
            rows.append([x / value for x in powers[:-1]] + [-x for x in powers[1:]])
            right.append(weight)
        solution = list(mp.qr_solve(mp.matrix(rows), mp.matrix(right))[0])
        bottom = [mp.mpf(1), *solution[count:]]
    # The numerator is fitted again, a term at a time, to make up for what is already rounded.
    top, bottom = rounded([fn(mp.mpf(0))], digits), rounded(bottom, digits)
    goals = [value * polynomial(bottom, y) for y, value in zip(nodes, values, strict=True)]
    for first in range(1, count):
        pairs = list(zip(nodes, goals, strict=True))
        rows = mp.matrix([[y**k / goal for k in range(first, count)] for y, goal in pairs])
        missing = mp.matrix([1 - polynomial(top, y) / goal for y, goal in pairs])
        top += rounded([mp.qr_solve(rows, missing)[0][0]], digits)
    return top, bottom


def polynomial(coefficients, x):
    return mp.fsum(c * x**k for k, c in enumerate(coefficients))


def rounded(coefficients, digits):
    return [float(mp.nstr(c, digits)) for c in coefficients]


@mp.workdps(PRECISION)
def normal_tables():
    far = lambda r: r * quantile_ratio(1 / r**2)
    return {
        "_NORMAL_BODY": rounded(interpolant(quantile_ratio, 0, 5, 2.5, 11), SINGLE_DIGITS),
        "_NORMAL_TAIL": rounded(interpolant(far, 88**-0.5, 5**-0.5, 0.25, 11), SINGLE_DIGITS),
        "_DRAW_BODY": rounded(interpolant(quantile_ratio, 0, 6.25, 3.125, 23), DOUBLE_DIGITS),
        "_DRAW_TAIL": rounded(
            interpolant(lambda root: quantile_ratio(root**2), 2.5, 6.75, 4.625, 30), DOUBLE_DIGITS
        ),
    }


@mp.workdps(PRECISION)
def hazard_tables():
    tables = {}
    for name, count, digits in (("SINGLE", 6, SINGLE_DIGITS), ("DOUBLE", 11, DOUBLE_DIGITS)):
        top, bottom = rational(hazard_excess, count, digits)
        tables |= {f"_{name}_TOP": top, f"_{name}_BOTTOM": bottom}
    return tables


def source(tables):
    indent = {"initial_indent": "    ", "subsequent_indent": "    ", "break_on_hyphens": False}
    return "".join(
        f"{name} = [\n{textwrap.fill(str(table)[1:-1] + ',', 100, **indent)}\n]\n"
        for name, table in tables.items()
    )


if __name__ == "__main__":
    print(source(normal_tables()))
    print(source(hazard_tables()), end="")
