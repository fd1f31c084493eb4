"""Goal-oriented estimates of modelling error, and fast Bayesian calibration, for Firedrake."""

from .version import __version__
from .version import require_supported_firedrake as _require_supported_firedrake

try:
    import firedrake as _firedrake  # noqa: F401
except ImportError as _error:
    raise ImportError(
        f"firedrake_goal needs Firedrake, which could not be imported ({_error}). Install it as "
        "https://www.firedrakeproject.org/install.html describes. Or, in a checkout of "
        "firedrake_goal, put `scripts/in-env` before your command: it builds Firedrake for you."
    ) from _error
else:
    _require_supported_firedrake()

from .calibration import Calibration
from .calibration.laplace import Laplace
from .calibration.verification import Verification
from .errors import ModelError, ReliabilityWarning
from .estimate import Estimate
from .estimation.taylor import TaylorCheck
from .fields import Matern, write_field
from .forward import ForwardModel
from .inference.likelihoods import GaussianNoise, LogNormalNoise, StudentNoise
from .modelling.field_qoi import FieldValue
from .modelling.model import Model
from .modelling.quantities import AtTime, Derived, PointValue, TimeAverage
from .modelling.table import Table
from .modelling.timegrid import TimeGrid
from .modelling.transfer import Transfer
from .pair import ModelPair
from .plotting import plot_chain, plot_field, plot_fields, plot_fit, plot_indicators, plot_posterior
from .prediction import expectation, predict
from .storage.readings import by_reading

__all__ = [
    "AtTime",
    "Calibration",
    "Derived",
    "Estimate",
    "FieldValue",
    "ForwardModel",
    "GaussianNoise",
    "Laplace",
    "LogNormalNoise",
    "Matern",
    "Model",
    "ModelError",
    "ModelPair",
    "PointValue",
    "ReliabilityWarning",
    "StudentNoise",
    "Table",
    "TaylorCheck",
    "TimeAverage",
    "TimeGrid",
    "Transfer",
    "Verification",
    "__version__",
    "by_reading",
    "expectation",
    "plot_chain",
    "plot_field",
    "plot_fields",
    "plot_fit",
    "plot_indicators",
    "plot_posterior",
    "predict",
    "write_field",
]
