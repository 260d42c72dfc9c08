"""Norms of inputs, such as a fuel cost, as slack inputs: a norm has no derivative at zero."""

import math
from dataclasses import dataclass, field
from typing import Any

import casadi as ca

from optimal.constraints import Row
from plants.signals import column


@dataclass
class Lifted:
    """Slack inputs, what each stands for, and the rows that keep a length above its norm.

    This relaxes the problem. It is exact where the optimum leaves no length above its norm,
    which the caller must check. A slack that is not a length is part of a direction.
    """

    slacks: list[Any] = field(default_factory=list)
    meanings: list[Any] = field(default_factory=list)
    is_length: list[bool] = field(default_factory=list)
    rows: list[Row] = field(default_factory=list)

    def _slack(self, meaning: Any, is_length: bool) -> Any:
        self.slacks.append(ca.SX.sym("slack"))
        self.meanings.append(meaning)
        self.is_length.append(is_length)
        return self.slacks[-1]

    def _length(self, norm: Any, parts: list[Any]) -> Any:
        length = self._slack(norm, True)
        if len(parts) == 1:
            self.rows += [Row("", sign * parts[0] - length, -math.inf, 0.0) for sign in (1, -1)]
            return length
        # A length times a direction stays regular on a coast, where a cone has its tip.
        direction = [self._slack(part / (norm + 1e-300), False) for part in parts]
        self.rows += [
            Row("", p - length * d, 0.0, 0.0) for p, d in zip(parts, direction, strict=True)
        ]
        self.rows.append(Row("", ca.sumsqr(column(direction)), -math.inf, 1.0))
        return length

    def replace_norms(self, expressions: Any, inputs: Any) -> Any:
        """The expressions, with a slack in place of each norm that reads an input."""
        roots = list(ca.vertsplit(ca.cse(expressions)))
        rebuilt: dict[int, Any] = {}
        pending = roots.copy()
        while pending:
            node = pending[-1]
            opaque = node.is_leaf() or node.is_call() or node.is_output()
            operands = [] if opaque else [node.dep(i) for i in range(node.n_dep())]
            if node.element_hash() in rebuilt:
                pending.pop()
            elif (parts := _norm_parts(node)) and ca.depends_on(node, inputs):
                rebuilt[node.element_hash()] = self._length(node, parts)
            elif waiting := [each for each in operands if each.element_hash() not in rebuilt]:
                pending += waiting
            else:
                new = [rebuilt[each.element_hash()] for each in operands]
                apply = ca.SX.unary if len(new) == 1 else ca.SX.binary
                rebuilt[node.element_hash()] = apply(node.op(), *new) if new else node
        return column(rebuilt[root.element_hash()] for root in roots)


def _norm_parts(node: Any) -> list[Any]:
    """The vector of which this expression is the norm; empty if it is not one."""
    if node.is_op(ca.OP_FABS):
        return [node.dep(0)]
    if node.is_op(ca.OP_HYPOT):
        return [part for i in (0, 1) for part in _norm_parts(node.dep(i)) or [node.dep(i)]]
    return _squared_parts(node.dep(0)) if node.is_op(ca.OP_SQRT) else []


def _squared_parts(node: Any) -> list[Any]:
    if node.is_op(ca.OP_ADD):
        left, right = _squared_parts(node.dep(0)), _squared_parts(node.dep(1))
        return left + right if left and right else []
    return [node.dep(0)] if node.is_op(ca.OP_SQ) else []
