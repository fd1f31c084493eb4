"""Figures with several axes. Pyplot is imported late, so that the user can pick a backend."""

from __future__ import annotations

import math
from typing import Any

_MOST_COLUMNS = 4


def panels(count: int, width: float = 3.4, height: float = 2.9) -> tuple[Any, list[Any]]:
    """Return a new figure, and `count` axes in a grid."""
    from matplotlib import pyplot

    rows = math.ceil(count / _MOST_COLUMNS)
    columns = math.ceil(count / rows)
    figure, axes = pyplot.subplots(
        rows, columns, figsize=(width * columns, height * rows), layout="constrained", squeeze=False
    )
    for spare in axes.flat[count:]:
        spare.remove()
    return figure, list(axes.flat[:count])


def strips(count: int, aspect: float) -> tuple[Any, list[Any]]:
    """Return a new figure, and `count` wide axes above one another."""
    from matplotlib import pyplot

    size = (8, count * (6.8 * aspect + 0.65))
    figure, axes = pyplot.subplots(count, figsize=size, layout="constrained", squeeze=False)
    return figure, list(axes.flat)
