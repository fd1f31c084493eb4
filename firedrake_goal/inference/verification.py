"""The report of how far an estimator is from the fine model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..structure import Array

#: The largest root mean square error, in units of the noise, that leaves a posterior sound.
RELIABLE_RMS = 0.3

REMEDY = (
    'Pass `about="auto"` to Calibration to expand about fine solutions in the posterior, or '
    "`delayed_acceptance=True` to `sample` for the fine model's own posterior."
)
EXACT_REMEDY = "Pass `delayed_acceptance=True` to `sample` for the fine model's own posterior."


@dataclass(frozen=True, eq=False)
class Verification:
    """The result of `Calibration.verify`. ``print`` gives the verdict.

    Attributes
    ----------
    errors : ndarray
        The fine model minus the estimate, in units of the noise, with a row for each draw and a
        column for each reading.
    labels : list of str
        The name of each reading.
    failed : int
        The number of draws at which the fine model could not be solved. They have no row.
    """

    errors: Array
    labels: list[str]
    failed: int
    _remedy: str

    @property
    def bias(self) -> float:
        """The mean of `errors`."""
        return float(self.errors.mean())

    @property
    def rms(self) -> float:
        """The root mean square of `errors`."""
        return float(np.sqrt(np.mean(self.errors**2)))

    @property
    def reliable(self) -> bool:
        """Whether `rms` is at most 0.3, and the fine model could be solved at every draw."""
        return self.rms <= RELIABLE_RMS and not self.failed

    def __repr__(self) -> str:
        lines = [
            f"At {len(self.errors)} posterior draws, the fine model minus the estimate has a "
            f"bias of {self.bias:.2g} and an RMS of {self.rms:.2g} noise deviations."
        ]
        if len(self.labels) > 1:
            each = np.sqrt(np.mean(self.errors**2, axis=0))
            lines.append(f"The worst reading is {self.labels[each.argmax()]}, at {each.max():.2g}.")
        if self.failed:
            lines.append(f"At {self.failed} more draws the fine model could not be solved.")
        if self.reliable:
            lines.append(f"The estimator is reliable here (RMS at most {RELIABLE_RMS}).")
        else:
            lines.append(f"The estimator is NOT reliable here. {self._remedy}")
        return "\n".join(lines)

    def plot(self, ax: Any = None) -> Any:
        """Plot the errors against the band that is reliable.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from matplotlib import pyplot

        ax = ax or pyplot.subplots(figsize=(6, 3.2), layout="constrained")[1]
        ax.axhspan(-RELIABLE_RMS, RELIABLE_RMS, color="C2", alpha=0.2, label="reliable RMS")
        ax.plot(self.errors, "o", color="C0", markersize=4)
        ax.axhline(self.bias, color="C3", label=f"bias {self.bias:.2g}")
        ax.set(xlabel="posterior draw", ylabel="(fine − estimate) / noise")
        ax.set_title(f"RMS {self.rms:.2g}: {'reliable' if self.reliable else 'not reliable'}")
        ax.legend()
        return ax.figure
