"""Chooses the kernel for an expression: that of the first rewrite whose pattern and guards hold."""

from cbm_torch._substitute.expression import attention, dots, product
from cbm_torch._substitute.expression.node import Operation, Value
from cbm_torch._substitute.expression.patterns import Program, Rewrite
from cbm_torch._substitute.scope import Answer

# By the operation at the root of their patterns, the most gainful first.
_REWRITES: dict[Operation, list[Rewrite]] = {}
for _rewrite in (*attention.REWRITES, *product.REWRITES, *dots.REWRITES):
    _REWRITES.setdefault(_rewrite.pattern.operation, []).append(_rewrite)


def rewrite(value: Value) -> Answer | None:
    if value.node is None or value.node.operation not in _REWRITES:
        return None
    program = Program(value)
    for pattern, replace in _REWRITES[value.node.operation]:
        for match in program.matches(pattern, value):
            if (answer := replace(match)) is not None:
                return answer
        if program.is_outdated:
            program = Program(value)
    return None
