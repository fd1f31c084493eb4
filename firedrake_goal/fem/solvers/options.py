"""Derive the PETSc options of each kind of solve from the user's ``solver_parameters``."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from firedrake.petsc import DEFAULT_DIRECT_SOLVER, PETSc
from petsctools import flatten_parameters

from ...runtime.errors import ModelError

_FACTOR = "pc_factor_mat_solver_type"
_DIRECT_KEYS = ("mat_", "ksp_", "pc_type", "pc_factor_", "snes_")
_MONOLITHIC = ("aij", "baij", "sbaij")
_TOLERANCES = ("snes_rtol", "snes_atol", "snes_stol")
# What Newton's method with any LU honours. It leaves a step that would backtrack to PETSc.
_ITERATIONS = 50
_MET = {
    "mat_type": _MONOLITHIC,
    "ksp_type": ("preonly",),
    "pc_type": ("lu", "cholesky"),
    _FACTOR: (DEFAULT_DIRECT_SOLVER, "petsc"),
    "snes_linesearch_type": ("basic", "none", "bt"),
}
# Three of Newton's last steps reach round-off if each linear solve gains this factor.
_FORCING = 1e-4


class Options:
    """The options for the nonlinear and the linear solves of one model.

    As in Firedrake, PETSc's global options under `prefix` override `solver_parameters`.
    """

    def __init__(
        self,
        title: str,
        solver_parameters: Mapping[str, Any],
        prefix: str | None,
        has_real_field: bool,
        singular: bool,
    ) -> None:
        self.title, self.prefix = title, prefix
        self._given = given = flatten_parameters(dict(solver_parameters)) | _global_options(prefix)
        #: Whether the user asks for no more than a direct solve, which we may then do our own way.
        self.direct = (
            given.get("pc_type", "lu") in ("lu", "cholesky")
            and (given.get("ksp_type", "preonly") == "preonly" or has_real_field)
            and given.get("mat_type", "aij") in _MONOLITHIC
            and all(key.startswith(_DIRECT_KEYS) for key in given)
        )
        #: Whether SNES needs our direct solver, since Firedrake cannot factorise with a Real field.
        self.own_factorisation = self.direct and has_real_field
        if has_real_field and not self.direct and given.get("mat_type") in _MONOLITHIC:
            raise ModelError(
                f"{title} has a Real field, for which Firedrake cannot assemble the `mat_type` "
                f"{given['mat_type']!r}. Use a direct solver, or 'nest' or 'matfree'."
            )
        #: Whether the user left the nonlinear iteration to us.
        self.own_newton = not any(key.startswith("snes_") for key in given)
        #: The relative tolerance of the linear solves in Newton's method.
        self.forcing = float(given.get("ksp_rtol", _FORCING))
        #: Whether the user's Krylov method ends only once it has gained a few digits.
        #: Multigrid runs Richardson's itself, on the matrix that it was made from.
        self.converges = (
            self.forcing <= _FORCING
            and given.get("ksp_type", "preonly") not in ("preonly", "richardson")
            and given.get("ksp_norm_type") != "none"
            and "ksp_convergence_test" not in given
        )
        #: Whether the user asks for a set number of iterations, and not for convergence.
        self.fixed_iterations = (
            given.get("snes_type") == "ksponly" or given.get("snes_convergence_test") == "skip"
        )
        self.backtracks = given.get("snes_linesearch_type") == "bt"
        #: The loosest relative tolerance that the user gave SNES, or 0.
        self.tolerance = max(float(given.get(key, 0)) for key in ("snes_rtol", "snes_stol"))
        self._singular = singular
        self._defaults = {"mat_mumps_icntl_24": 1} if singular and self.direct else {}

    def beyond_newton(self, is_linear: bool) -> str:
        """Return an option that whole Newton steps to round-off, by any LU, would not honour."""
        met = _MET | {"snes_type": ("newtonls", *["ksponly"] * is_linear)}
        for key, value in self._given.items():
            is_ample = key == "snes_max_it" and int(value) >= _ITERATIONS
            if not (is_ample or key in _TOLERANCES or value in met.get(key, ())):
                return key
        return ""

    def nonlinear(self, line_search: bool = False) -> dict[str, Any]:
        """Return the options for a step of the model itself."""
        defaults: dict[str, Any] = self._defaults | {"snes_rtol": 1e-10}
        if self.direct and self.own_newton:
            defaults[_FACTOR] = DEFAULT_DIRECT_SOLVER  # PETSc's own LU does not pivot.
        if line_search:
            defaults |= {"snes_linesearch_type": "bt", "snes_max_it": 100}
        if self._given.get("snes_type") == "ksponly":
            defaults["ksp_rtol"] = 1e-10
        options = defaults | self._given
        if self.own_factorisation:
            own = {"mat_type": "matfree", "ksp_type": "preonly", "pc_type": "none"}
            return {k: v for k, v in options.items() if k.startswith("snes_")} | own
        return _repeatable(options)

    def factorisation(self) -> dict[str, Any]:
        """Return the options for a direct solver, or none if the user leaves its details to us."""
        given = {k: v for k, v in self._given.items() if not k.startswith(("snes_", "mat_type"))}
        if not self.direct or not given.keys() - {"ksp_type", "pc_type"}:
            return {}
        defaults: dict[str, Any] = {"pc_type": "lu"}
        if "pc_type" not in given or self._singular:
            defaults[_FACTOR] = DEFAULT_DIRECT_SOLVER
        return _repeatable(defaults | self._defaults | given | {"ksp_type": "preonly"})

    def linear(self) -> dict[str, Any]:
        """Return the options for a linearised step or its adjoint."""
        given = {
            k: v for k, v in self._given.items() if not k.startswith(("snes_", "npc_", "fas_"))
        }
        return _repeatable({"ksp_rtol": 1e-10} | given)


def _global_options(prefix: str | None) -> dict[str, Any]:
    """Return the options under a prefix, from the command line or ``PETSc.Options``."""
    if prefix is None:
        return {}
    if prefix and not prefix.endswith("_"):
        prefix += "_"
    options = PETSc.Options().getAll().items()
    return {key.removeprefix(prefix): value for key, value in options if key.startswith(prefix)}


def _repeatable(options: dict[str, Any]) -> dict[str, Any]:
    """Keep solvers from reusing what they learnt from the values of an earlier matrix."""
    extra: dict[str, Any] = {}
    settings = options if "pc_type" in options else {_FACTOR: "mumps"} | options
    for key, value in settings.items():
        if key.endswith(_FACTOR) and value == "mumps":
            prefix = key.removesuffix(_FACTOR)
            extra |= {f"{prefix}mat_mumps_icntl_{k}": v for k, v in REPEATABLE_MUMPS.items()}
        elif key.endswith("pc_type") and value == "gamg":
            extra[key.removesuffix("type") + "gamg_reuse_interpolation"] = False
    return extra | options


#: No permutation or scaling from the first matrix's values, and spare room for pivoting.
REPEATABLE_MUMPS = {6: 0, 8: 7, 14: 200}
