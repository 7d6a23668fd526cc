"""Errors for bad operands and graphs, in calls that stand in for torch's or PyG's.

Each is of the kind that the manual names, and of those that stock raises for the same input.
"""


class InvalidValueError(ValueError, IndexError, RuntimeError):
    pass


class InvalidTypeError(TypeError, InvalidValueError):
    pass
