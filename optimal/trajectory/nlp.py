"""A sparse nonlinear program, summed from small blocks, and solved by IPOPT.

Each block is differentiated once. A new mesh or scaling then only rearranges indices, which
takes milliseconds where differentiating the whole program takes most of the solving time.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from plants.validate import Array

IPOPT = {
    "print_level": 0,
    "sb": "yes",
    "nlp_scaling_method": "none",
    "bound_relax_factor": 0.0,
    "diverging_iterates_tol": 1e9,
    # Where many trajectories cost the same, the solver wanders among them. Any feasible one does.
    "acceptable_tol": 1e-5,
    "acceptable_constr_viol_tol": 1e-8,
    "acceptable_compl_inf_tol": 1e-7,
    "acceptable_iter": 3,
    "mumps_pivot_order": 0,
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "mumps_mem_percent": 200,
}
# Leaves an interior when a fixed end lies exactly on a constraint.
RELAXATION = 1e-10


class Block:
    """A cost and some constraint rows, of a few variables `v` and constants `p`."""

    def __init__(self, v: Any, p: Any, cost: Any, rows: Any) -> None:
        weight, multipliers = ca.SX.sym("weight"), ca.SX.sym("multipliers", rows.numel())
        cost, rows = ca.densify(cost), ca.densify(rows)
        jacobian = ca.jacobian(rows, v)
        hessian = ca.triu(ca.hessian(weight * cost + ca.dot(multipliers, rows), v)[0])
        self.size = rows.numel()
        self.cost = ca.Function("cost", [v, p], [cost])
        self.rows = ca.Function("rows", [v, p], [rows])
        self.gradient = ca.Function("gradient", [v, p], [ca.densify(ca.gradient(cost, v))])
        self.jacobian = ca.Function("jacobian", [v, p], [_nonzeros(jacobian)])
        self.hessian = ca.Function("hessian", [v, p, weight, multipliers], [_nonzeros(hessian)])
        self.jacobian_places = np.array(jacobian.sparsity().get_triplet(), int)
        self.hessian_places = np.array(hessian.sparsity().get_triplet(), int)


def _nonzeros(matrix: Any) -> Any:
    return ca.sparsity_cast(matrix, ca.Sparsity.dense(matrix.nnz(), 1))


@dataclass(frozen=True, eq=False)
class Use:
    """A block, repeated: a row of increasing variable indices and of constants for each copy."""

    block: Block
    variables: Any
    constants: Array

    def __call__(self, function: ca.Function, values: Any, *others: Any) -> Any:
        count, width = self.variables.shape
        own = ca.reshape(values[self._indices], width, count)
        return ca.vec(function.map(count)(own, self._constants, *others))

    @cached_property
    def _indices(self) -> list[int]:
        return list(self.variables.ravel().tolist())

    @cached_property
    def _constants(self) -> Any:
        return ca.DM(self.constants.T)


@dataclass(frozen=True, eq=False)
class Ranges:
    """Bounds on variables or rows, and the offsets and sizes that bring them near one."""

    lower: Array
    upper: Array
    centre: Array
    size: Array

    def scaled(self, values: Array) -> Array:
        return (values - self.centre) / self.size


@dataclass(frozen=True, eq=False)
class Answer:
    """Values and multipliers in the problem's own units, and IPOPT's word on them."""

    values: Array
    row_multipliers: Array
    bound_multipliers: Array
    status: str

    @property
    def converged(self) -> bool:
        return self.status in ("Solve_Succeeded", "Solved_To_Acceptable_Level")


class Program:
    """Minimises the sum of the blocks' costs, subject to their rows, one use after another."""

    def __init__(
        self, uses: Sequence[Use], variables: Ranges, rows: Ranges, cost_size: float, **ipopt: Any
    ) -> None:
        self.uses, self.variables, self.rows, self.cost_size = uses, variables, rows, cost_size
        self._starts = np.cumsum([0, *(use.block.size * len(use.variables) for use in uses)])
        z, p = ca.MX.sym("z", len(variables.size)), ca.MX.sym("p", 0)
        v = ca.DM(variables.centre) + ca.DM(variables.size) * z
        cost = sum(ca.sum1(use(use.block.cost, v)) for use in uses) / cost_size
        g = ca.vertcat(*(use(use.block.rows, v) for use in uses)) / ca.DM(rows.size)
        weight, multipliers = ca.MX.sym("weight"), ca.MX.sym("multipliers", g.numel())
        hessian = self._hessian(v, weight / cost_size, multipliers / ca.DM(rows.size))
        options = {
            "grad_f": ca.Function("grad_f", [z, p], [cost, self._gradient(v)]),
            "jac_g": ca.Function("jac_g", [z, p], [g, self._jacobian(v)]),
            "hess_lag": ca.Function("hess_lag", [z, p, weight, multipliers], [hessian]),
            "ipopt": IPOPT | ipopt,
        }
        off = "print_time show_eval_warnings calc_lam_p warn_initial_bounds inputs_check"
        options |= dict.fromkeys(off.split(), False) | {"no_nlp_grad": True}
        self._solver = ca.nlpsol("program", "ipopt", {"x": z, "p": p, "f": cost, "g": g}, options)

    def _gradient(self, v: Any) -> Any:
        places = np.concatenate([use.variables.ravel() for use in self.uses])
        entries = [use(use.block.gradient, v) for use in self.uses]
        factors = self.variables.size[places] / self.cost_size
        return ca.densify(_scatter(entries, places, 0 * places, factors, (v.numel(), 1)))

    def _jacobian(self, v: Any) -> Any:
        rows, columns = [], []
        for use, start in zip(self.uses, self._starts, strict=False):
            i, j = use.block.jacobian_places
            copies = start + use.block.size * np.arange(len(use.variables))
            rows.append((copies[:, None] + i).ravel())
            columns.append(use.variables[:, j].ravel())
        i, j = np.concatenate(rows), np.concatenate(columns)
        entries = [use(use.block.jacobian, v) for use in self.uses]
        factors = self.variables.size[j] / self.rows.size[i]
        return _scatter(entries, i, j, factors, (len(self.rows.size), v.numel()))

    def _hessian(self, v: Any, weight: Any, multipliers: Any) -> Any:
        entries = []
        for use, start, stop in zip(self.uses, self._starts, self._starts[1:], strict=False):
            own = ca.reshape(multipliers[int(start) : int(stop), 0], -1, len(use.variables))
            entries.append(use(use.block.hessian, v, weight, own))
        i, j = (
            np.concatenate([u.variables[:, u.block.hessian_places[k]].ravel() for u in self.uses])
            for k in (0, 1)
        )
        size = self.variables.size
        return _scatter(entries, i, j, size[i] * size[j], (v.numel(), v.numel()))

    def solve(self, guess: Array, multipliers: tuple[Array, Array] | None = None) -> Answer:
        """`multipliers` of the rows and of the bounds count only in a warm start."""
        variables, rows = self.variables, self.rows
        give = RELAXATION * (rows.lower < rows.upper)
        to_rows, to_bounds = rows.size / self.cost_size, variables.size / self.cost_size
        found = self._solver(
            x0=variables.scaled(guess),
            lbx=variables.scaled(variables.lower),
            ubx=variables.scaled(variables.upper),
            lbg=rows.scaled(rows.lower) - give,
            ubg=rows.scaled(rows.upper) + give,
            lam_g0=multipliers[0] * to_rows if multipliers else 0,
            lam_x0=multipliers[1] * to_bounds if multipliers else 0,
        )
        z, on_rows, on_bounds = (found[key].full().ravel() for key in ("x", "lam_g", "lam_x"))
        values = np.clip(variables.centre + variables.size * z, variables.lower, variables.upper)
        status = self._solver.stats()["return_status"]
        if status == "NonIpopt_Exception_Thrown":  # This is how Ctrl-C leaves IPOPT.
            raise KeyboardInterrupt
        return Answer(values, on_rows / to_rows, on_bounds / to_bounds, status)


def _scatter(entries: list[Any], i: Any, j: Any, factors: Array, shape: tuple[int, int]) -> Any:
    """The sparse matrix that sums `factors * entries` into the places (i, j)."""
    places, target = np.unique(j * shape[0] + i, return_inverse=True)
    if not len(places):
        return ca.MX(*shape)
    columns, rows = np.divmod(places, shape[0])
    starts = np.searchsorted(columns, np.arange(shape[1] + 1))
    summing = ca.Sparsity(len(places), len(target), list(range(len(target) + 1)), target.tolist())
    pattern = ca.Sparsity(*shape, starts.tolist(), rows.tolist())
    return ca.sparsity_cast(ca.DM(summing, ca.DM(factors.tolist())) @ ca.vertcat(*entries), pattern)
