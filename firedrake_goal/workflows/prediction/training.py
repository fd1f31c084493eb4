"""Train a reduced fine model over some draws, to a share of each entry's standard deviation."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...bayes.accuracy import evenly
from ...data.structure import Array
from ...reduction.training.candidates import with_extremes
from ...reduction.training.full_solves import Solution
from ...reduction.training.greedy import Aim, Greedy
from ...reduction.training.tolerance import EXACT
from ...reduction.training.training_set import everywhere
from ...reduction.training.trust import BATCH
from .model import FineModel

#: The draws that are candidates for snapshots. More would cost time and add no new region.
CANDIDATES = 2000


class Training:
    """A `Greedy` for some rows of parameters, and its aim for a `share` of the spread there.

    It starts from the `known` snapshots, if there are any.
    """

    def __init__(
        self, model: FineModel, rows: Array, share: float, known: Sequence[Solution]
    ) -> None:
        self.model, self._share = model, share
        self._points = np.unique(with_extremes(rows, CANDIDATES), axis=0)
        self.greedy = greedy = Greedy(model.full, model.pool, model.progress)
        ones = np.ones(model.structure.size)
        if not greedy.obstacle:
            greedy.learner.add(known)
        # Typical draws give the first spread, since the extreme ones would overstate it.
        if len(found := known) > 2 * rows.shape[1] + 1:
            values = _on_a_plane(known, evenly(rows, CANDIDATES))
        else:
            greedy.enrich(np.unique(evenly(rows, BATCH), axis=0), ones)
            found = greedy.latest
            values = np.array([solution.predictions for solution in found] or [ones])
        self._floor = greedy.resolution(found[0].x) if found else 0 * ones
        self.first_aim = self.aim_for(values)

    def aim_for(self, values: Array) -> Aim:
        """Return the aim, given Q(u) at some draws. No entry is finer than full solves can tell."""
        tolerance = np.maximum(self._share * values.std(axis=0), np.maximum(self._floor, EXACT))
        # The model is used at these draws alone, so it needs no box about them.
        return Aim(self._points, tolerance, everywhere(self._points.shape[1]))


def _on_a_plane(known: Sequence[Solution], rows: Array) -> Array:
    """Return Q(u) at some rows, up to a constant, from the plane that best fits some solutions."""
    x, values = np.array([s.x for s in known]), np.array([s.predictions for s in known])
    centre, scale = x.mean(axis=0), np.where(np.ptp(x, axis=0) > 0, np.ptp(x, axis=0), 1)
    slopes = np.linalg.lstsq((x - centre) / scale, values - values.mean(axis=0))[0]
    return (rows - centre) / scale @ slopes
