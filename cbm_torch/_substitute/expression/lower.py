"""Chooses the kernel for an expression: that of the first rewrite whose pattern and guards hold."""

from cbm_torch._substitute.expression import attention, dots, product
from cbm_torch._substitute.expression.node import Operation, Value
from cbm_torch._substitute.expression.patterns import Rewrite, matches
from cbm_torch._substitute.scope import Answer

# By the operation at the root of their patterns, the most gainful first.
_REWRITES: dict[Operation, list[Rewrite]] = {}
for _rewrite in (*attention.REWRITES, *product.REWRITES, *dots.REWRITES):
    _REWRITES.setdefault(_rewrite.pattern.operation, []).append(_rewrite)


def rewrite(value: Value) -> Answer | None:
    for pattern, replace in _REWRITES.get(value.node.operation, ()) if value.node else ():
        for match in matches(pattern, value):
            if (answer := replace(match)) is not None:
                return answer
    return None
