"""Q(u) at every draw: from a reduced model where that holds, and elsewhere from full solves."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...data.structure import Array
from ...reduction.reduced_map import ReducedMap
from ...reduction.training import trust
from ...reduction.training.full_solves import Solution
from ...reduction.training.greedy import DRIFT, Aim, settle
from .jumps import has_threshold, near_a_jump
from .model import FineModel
from .training import Training

# The tolerance, as a share of each entry's standard deviation. The promise is 1%, which leaves room
# for the drift of that spread, and for a draw that is a little worse than those that were tested.
_SHARE = 0.004
# How often a model may fail its test, before all draws get full solves.
_PASSES = 3
# The two models' states differ by some share of their variation. A jump of the QoI is sought
# within this many times that share of each parameter's spread.
_JUMP_REACH = 2.0


def values_at(model: FineModel, rows: Array, reduce: bool) -> tuple[Array, dict[str, Any]]:
    """Return Q(u) for each row, and the attributes that say how it was evaluated."""
    if not (reason := model.obstacle(rows) if reduce else "reduce=False"):
        with model.progress.stage("Training the reduced model"):
            forecast = _Forecast(model, rows, known := model.snapshots())
            # A calibration's snapshots lie farther out, where a small basis may not be so accurate.
            if known and not forecast.greedy.reduced:
                forecast = _Forecast(model, rows, [])
        if forecast.greedy.reduced:
            return forecast.result(forecast.greedy.reduced)
        model.note_unreduced(reason := forecast.greedy.obstacle)
    return model.solve(rows), {
        "evaluation_path": "fine",
        "evaluation_reason": f"{model.full.describe()[1]}, and {reason}",
    }


class _Forecast(Training):
    """A training whose models are tested at the very draws that they are to serve."""

    def __init__(self, model: FineModel, rows: Array, known: Sequence[Solution]) -> None:
        super().__init__(model, rows, _SHARE, known)
        # A chain repeats a draw whenever it rejects a step.
        self._rows, self._repeats = np.unique(rows, axis=0, return_inverse=True)
        if not settle([self.greedy], lambda: [self.aim()], 1 + _PASSES):
            self.greedy.give_up("the reduced model stayed off by over 1% of the spread")

    def aim(self) -> Aim:
        """Return the aim for the spread that the latest model shows, or less if it fails a test."""
        if not (reduced := self.greedy.reduced):
            return self.first_aim
        model, rows = self.model, self._rows
        found = reduced.compare_all(rows, model.pool)
        self._values, self._trusted = found.predictions, found.trusted
        # The other draws lie farther out, so this errs on the strict side.
        aim = self.aim_for(self._values[self._repeats][self._trusted[self._repeats]])
        allowed = DRIFT * aim.tolerance
        if has_threshold(model.full.bound):
            # With one vector, both models are the same, and only the truncation tells.
            off = np.maximum(found.states[self._trusted], self.greedy.learner.truncation)
            steps = np.outer(_JUMP_REACH * off, rows.std(axis=0))
            self._trusted[self._trusted] = ~near_a_jump(
                lambda x: reduced.compare_all(x, model.pool).predictions,
                *(rows[self._trusted], self._values[self._trusted], steps, allowed),
            )
        smooth = rows[self._trusted]
        picks, errors = trust.test(reduced, smooth, found.only(self._trusted), model.pool)
        self._errors = abs(errors) / aim.tolerance
        # The reduced model may hide more such draws.
        if np.isnan(errors).any():
            self.greedy.give_up("the full solve fails at a draw where the reduced one does not")
        elif (failed := abs(errors) > allowed).any():
            self.greedy.enrich(smooth[picks][failed.any(axis=1)], aim.tolerance)
            finer = np.minimum(aim.tolerance, reduced.tolerance) / DRIFT**2
            return aim._replace(tolerance=np.where(failed.any(axis=0), finer, aim.tolerance))
        return aim

    def result(self, reduced: ReducedMap) -> tuple[Array, dict[str, Any]]:
        """Return what `values_at` does, for the model that was last tested."""
        self._values[~self._trusted] = self.model.solve(self._rows[~self._trusted])
        share = self._trusted.mean()
        return self._values[self._repeats], {
            "evaluation_path": "reduced",
            "evaluation_reason": f"{reduced.size} basis vectors hold at {share:.1%} of draws",
            "basis_size": reduced.size,
            "reduction_error": float(_SHARE * self._errors.max(initial=0)),
            "reduction_checks": len(self._errors),
        }
