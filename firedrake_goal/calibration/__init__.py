"""The front that joins the tuned path to the samplers."""

from .front import Calibration

__all__ = ["Calibration"]
