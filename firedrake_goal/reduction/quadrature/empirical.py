"""Empirical quadrature: a few points and positive weights that stand in for a whole rule.

The weights solve a non-negative least-squares problem by Lawson and Hanson's greedy method, which
stops at a tolerance. For empirical quadrature, see T. Taddei, arXiv:1805.08100.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import linalg

from ...data.structure import Array
from ...runtime.messages import unlimited

# The greedy fit chooses from this many points. It costs their number times its rows.
_CANDIDATES = 4000


def sparse_nnls(A: Array, b: Array, most: int) -> Iterator[tuple[float, Array, Array]]:
    """Yield the residual's norm, the columns and their positive weights, as columns are added.

    `A` has a row for each column of the problem.
    """
    norms, unit = np.sqrt(np.einsum("ij,ij->i", A, A)), np.empty(A.shape, np.float32)
    np.divide(A, np.where(norms > 0, norms, 1)[:, None], out=unit, casting="same_kind")
    Q, R = np.zeros((len(b), most + 1), order="F"), np.zeros((most + 1, most + 1), order="F")
    chosen: list[int] = []
    weights, residual, size = np.zeros(0), b, np.linalg.norm(b)
    yield float(size), np.zeros(0, int), weights
    for _ in range(3 * most if size else 0):
        scores = unit @ (residual / size).astype(np.float32)
        scores[chosen] = 0
        best, k = int(scores.argmax()), len(chosen)
        column, shares = A[best], np.zeros(k)
        for _ in range(2):
            shares += (more := column @ Q[:, :k])
            column = column - Q[:, :k] @ more
        if (
            k == most
            or scores[best] <= 0
            or (rest := np.linalg.norm(column)) <= 1e-11 * norms[best]
        ):
            return
        Q[:, k], R[:k, k], R[k, k] = column / rest, shares, rest
        chosen.append(best)
        weights = np.append(weights, 0)
        while True:
            k = len(chosen)
            projection = b @ Q[:, :k]
            trial = linalg.solve_triangular(R[:k, :k], projection, check_finite=False)
            if not (negative := np.flatnonzero(trial <= 0)).size:
                break
            # Go towards the trial until the first weight is zero, and drop that column.
            steps = weights[negative] / (weights[negative] - trial[negative] + 1e-300)
            dropped = negative[steps.argmin()]
            if chosen.pop(dropped) == best and not steps.min():
                return
            weights = np.delete(weights + steps.min() * (trial - weights), dropped)
            Q[:, : k - 1], R[: k - 1, : k - 1] = linalg.qr_delete(
                Q[:, :k], R[:k, :k], dropped, which="col", check_finite=False
            )
        weights, residual = trial, b - Q[:, :k] @ projection
        yield float(size := np.linalg.norm(residual)), np.array(chosen), weights
        if not size:
            return


def fit_rule(
    comm: Any,
    weights: Array,
    fixed: Array,
    values: Array,
    integrals: Array,
    tolerance: Callable[[Array], float],
) -> tuple[Array, bool]:
    """Return a rule's weight for each candidate point on this rank, and whether it is accurate.

    It takes at most a third as many points as there are integrands, so that it holds beyond them.

    Parameters
    ----------
    comm
        The ranks that hold the points.
    weights
        Those of the candidates in the full rule.
    fixed
        Weights for points that the rule must hold. They are lowered, as far as those of the full
        rule, if it cannot be accurate with them.
    values, integrals
        For each integrand, a row of its values at the candidates, and its full integral.
    tolerance
        Gives the root mean square error that is allowed, from the integrals.
    """
    least = np.minimum(fixed, abs(weights))
    held, extra, size = comm.allreduce(
        np.array([values @ least, values @ (fixed - least), abs(values) @ abs(weights)])
    )
    size += abs(b := integrals - held)
    if not (usable := np.isfinite(size) & (size > 0)).any():
        return fixed, False
    values, b, extra, size = values[usable], b[usable], extra[usable], size[usable]
    # A few integrands at far-fetched states must not outweigh all the others.
    scale = np.minimum(1, 2 * np.median(size) / size)
    parts, found = unlimited(comm).gather(values.T * scale), None
    if comm.rank == 0:
        A, allowed = np.ascontiguousarray(np.vstack(parts)), tolerance(b * scale) * np.sqrt(len(b))
        # The other points can make up for only so much extra weight, and less the finer the rule.
        for share in (1, 0.1, 0) if extra.any() else (0,):
            for step in sparse_nnls(A, (b - share * extra) * scale, (len(b) + 2) // 3):
                residual, chosen, fitted = step
                if residual <= allowed and len(chosen):
                    break
            if residual <= allowed:
                break
        found = chosen, fitted, share, residual <= allowed, np.cumsum([0, *map(len, parts)])
    chosen, fitted, share, accurate, starts = comm.bcast(found)
    mine = (starts[comm.rank] <= chosen) & (chosen < starts[comm.rank + 1])
    rule = least + share * (fixed - least)
    rule[chosen[mine] - starts[comm.rank]] += fitted[mine]
    return rule, accurate


def candidates(comm: Any, importance: Array) -> Array:
    """Draw the points that a fit chooses from, in proportion to their importance."""
    keys = importance / np.random.default_rng([0, comm.rank]).standard_exponential(len(importance))
    own = np.partition(keys, -_CANDIDATES)[-_CANDIDATES:] if len(keys) > _CANDIDATES else keys
    largest = np.sort(np.concatenate(comm.allgather(own)))[-_CANDIDATES:]
    return np.flatnonzero(keys >= largest.min(initial=np.inf))
