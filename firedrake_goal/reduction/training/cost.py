"""Whether a reduced model is worth its training.

Times are foretold from sizes and never measured, so that a seed gives the same result on any
machine. They are those of one core in about 2025, and only their ratios count.
"""

from __future__ import annotations

from ...codegen.dependencies import NotReducible
from ...maps.full_order import FullOrderMap
from .full_solves import require_few_parameters
from .greedy import expected_solves

#: The evaluations of a default run, which a calibration's set-up must repay. It serves all runs.
RUN = 8000
#: Why a model is not trained, if that would not be repaid.
NOT_REPAID = "full solves are quicker than training a reduced model"
# The seconds to split the forms, generate code and fit the models.
_FITTING = 1.5
# Those of a level of the smallest such models, and what a new matrix adds if they are linear.
_LINEAR_LEVEL, _NEW_MATRIX, _NONLINEAR_LEVEL = 3e-7, 5e-6, 1e-6
# The reduced solves of a training: a few at each candidate, and a calibration's short run.
_TRIALS = 6000


def is_wasted(full: FullOrderMap, evaluations: int) -> bool:
    """Tell whether some full solves are quicker than a training and as many reduced ones.

    A training that is refused at once takes no time, and says why.
    """
    try:
        require_few_parameters(full.bound)
    except NotReducible:
        return False
    fine = full.bound.problem.fine
    level = (
        _LINEAR_LEVEL + _NEW_MATRIX * fine.levels.changes if fine.is_affine else _NONLINEAR_LEVEL
    )
    reduced = level * fine.levels.count
    training = _FITTING + expected_solves(len(full.bound.sources)) * full.seconds
    return training + (_TRIALS + evaluations) * reduced >= evaluations * full.seconds
