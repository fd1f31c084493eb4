"""Unknown fields: their prior, and their stored draws."""

from .matern import Matern

__all__ = ["Matern"]
