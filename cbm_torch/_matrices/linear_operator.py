"""A product on tensors, as SciPy's solvers want it."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from scipy.sparse.linalg import LinearOperator
from torch import Tensor

Product = Callable[[Tensor], Tensor]


def linear_operator(
    shape: tuple[int, int], product: Product, transposed: Product
) -> LinearOperator:
    there, back = partial(_on_array, product), partial(_on_array, transposed)
    return LinearOperator(shape, there, back, there, np.float64, back)


def _on_array(product: Product, x: np.ndarray) -> np.ndarray:
    if np.iscomplexobj(x):
        return _on_array(product, x.real) + 1j * _on_array(product, x.imag)
    with torch.no_grad():
        return product(torch.from_numpy(np.require(x, np.float64, ["C", "W", "A", "E"]))).numpy()
