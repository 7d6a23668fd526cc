"""The eigenpairs of a directed graph, by strong components.

In the order of its components the matrix is block triangular, so its eigenvalues are those of the
blocks. On the whole matrix, a solver would find numbers with tiny residuals that are far from any
eigenvalue. A block's vector is zero downstream, and extends upstream by back substitution.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph, linalg

from cbm_torch.analysis.eigensolver import DENSE_SIZE, EPSILON, Limits, Pairs
from cbm_torch.analysis.irreducible import component_pairs
from cbm_torch.matrix import CompressedMatrix

# A vector can grow exponentially along a chain, and is scaled down when it passes this.
_LARGE = 1e50
_BOUND_STEPS = 20
_BATCHED_SIZE = 16


class Condensation:
    """Component c holds places `starts[c]` to `starts[c + 1]`, and links only to earlier ones."""

    def __init__(self, A: CompressedMatrix, k: int, limits: Limits) -> None:
        self._compressed, self._k, self._limits = A, k, limits
        matrix = A.to_scipy().astype(np.float64)
        matrix.eliminate_zeros()
        # SciPy numbers components as its depth-first search finishes them, so sinks come first.
        count, labels = csgraph.connected_components(matrix, connection="strong")
        self._nodes = np.argsort(labels, kind="stable")
        self._labels = labels[self._nodes]
        self._starts = np.searchsorted(self._labels, np.arange(count + 1))
        matrix = matrix[self._nodes][:, self._nodes]
        inside = np.repeat(self._labels, np.diff(matrix.indptr)) == self._labels[matrix.indices]
        self._within, self._between = _entries(matrix, inside), _entries(matrix, ~inside)
        self._backwards = matrix.T.tocsr() if self._between.nnz else None
        self._loops = matrix.diagonal()
        self._nonnegative = matrix.data.min(initial=0) >= 0
        self._radii = self._bounds()
        self._solved: dict[int, Pairs] = {}

    @property
    def has_cycle(self) -> bool:
        return self._within.nnz > 0

    def rightmost(self) -> Pairs:
        """The k pairs with the largest real parts. The vectors have no particular length."""
        alone = np.diff(self._starts) == 1
        ceilings = np.where(alone, self._loops[self._starts[:-1]], self._radii)
        # Among equals, components that nothing links to come first: their vectors are independent.
        entered = np.bincount(self._labels[self._between.indices], minlength=len(alone)) > 0
        best: list[tuple[complex, int, int]] = []
        for c in np.lexsort((-np.arange(len(alone)), entered, -ceilings)).tolist():
            if len(best) == self._k and ceilings[c] <= best[-1][0].real + self._noise(c):
                break
            best += [(complex(value), c, j) for j, value in enumerate(self._pairs(c).values)]
            best = sorted(best, key=lambda found: -found[0].real)[: self._k]
        vectors = np.empty((len(self._nodes), self._k), complex)
        for column, (value, c, j) in enumerate(best):
            is_perron = self._nonnegative and j == 0 and value.real >= best[0][0].real
            vectors[self._nodes, column] = self._extended(c, j, is_perron)
        return Pairs(np.array([value for value, _, _ in best]), vectors)

    def _bounds(self) -> np.ndarray:
        """For any positive x, no eigenvalue of a block exceeds the largest (|block| x) / x."""
        within, firsts = abs(self._within), self._starts[:-1]
        x, bounds = np.ones(len(self._nodes)), np.full(len(firsts), np.inf)
        for _ in range(_BOUND_STEPS):
            image = within @ x
            bounds = np.minimum(bounds, np.maximum.reduceat(image / x, firsts))
            x = x / 8 + image / np.where(bounds > 0, bounds, 1)[self._labels]
            x /= np.maximum.reduceat(x, firsts)[self._labels]
        # Small components come in thousands, often alike. Exact bounds spare solving each in turn.
        sizes = np.diff(self._starts)
        for size in np.unique(sizes[(sizes > 1) & (sizes <= _BATCHED_SIZE)]):
            places = (firsts[sizes == size, None] + np.arange(size)).ravel()
            rows, blocks = within[places].tocoo(), np.zeros((len(places), size))
            blocks[rows.row, rows.col - places[rows.row] + rows.row % size] = rows.data
            values, vectors = np.linalg.eig(blocks.reshape(-1, size, size))
            perron = vectors[np.arange(len(values)), :, values.real.argmax(1)]
            x[places] = np.abs(perron).ravel().clip(min=EPSILON)
        return np.minimum(bounds, np.maximum.reduceat(within @ x / x, firsts))

    def _noise(self, c: int) -> float:
        return 256 * EPSILON * float(self._radii[c])

    def _places(self, c: int) -> slice:
        return slice(self._starts[c], self._starts[c + 1])

    def _pairs(self, c: int) -> Pairs:
        if c not in self._solved:
            own = self._places(c)
            if own.stop - own.start == 1:
                return Pairs(self._loops[own], np.ones((1, 1)))
            block = self._within[own, own]
            operator = self._operator(block, self._nodes[own])
            self._solved[c] = component_pairs(
                block, operator, float(self._radii[c]), self._k, self._limits
            )
        return self._solved[c]

    def _operator(self, block: sp.csr_array, nodes: np.ndarray) -> linalg.LinearOperator:
        """The block, or the compressed product with the whole matrix where that is less work."""
        A = self._compressed
        plan = A.storage.plan
        if len(nodes) <= DENSE_SIZE or plan.subtracts or plan.entries + plan.rows > block.nnz:
            return linalg.aslinearoperator(block)
        whole = A.to_linear_operator()

        def multiply(x: np.ndarray) -> np.ndarray:
            padded = np.zeros((A.shape[0], *x.shape[1:]), x.dtype)
            padded[nodes] = x
            return (whole @ padded)[nodes]

        return linalg.LinearOperator(block.shape, multiply, matmat=multiply, dtype=np.float64)

    def _extended(self, origin: int, column: int, is_perron: bool) -> np.ndarray:
        """A vector of the whole matrix, for an eigenvalue of the component `origin`.

        If a component upstream has the same eigenvalue, there may be none that reaches the origin.
        The eigenvalue is then defective, and the vector starts again from that component.
        """
        values, vectors = self._pairs(origin)
        value, x = complex(values[column]), np.zeros(len(self._nodes), complex)
        x[self._places(origin)] = np.abs(vectors[:, column]) if is_perron else vectors[:, column]
        if self._backwards is None:
            return x
        reached = csgraph.breadth_first_order(
            self._backwards, self._starts[origin], return_predecessors=False
        )
        indptr, indices, data = self._between.indptr, self._between.indices, self._between.data
        fresh = self._starts[origin]  # x is zero before this place
        for c in np.unique(self._labels[reached])[1:].tolist():
            own = self._places(c)
            if own.stop - own.start == 1:
                links = slice(indptr[own.start], indptr[own.stop])
                inflow, pivot = data[links] @ x[indices[links]], value - self._loops[own.start]
                if inflow == 0:
                    continue
                restarts = abs(pivot) <= 4 * EPSILON * abs(value)
                largest = 1 if restarts else abs(inflow / pivot)
                x[own] = 1 if restarts else largest if is_perron else inflow / pivot
            else:
                inflow = self._between[own] @ x
                scale = np.abs(inflow).max()
                if scale < np.finfo(float).tiny:
                    continue
                part, restarts = self._response(c, value, inflow / scale)
                # Where the roots tie, rounding decides the sign of a huge response.
                x[own] = (np.abs(part) if is_perron else part) * (1 if restarts else scale)
                largest = np.abs(x[own]).max()
            if restarts:
                x[fresh : own.start], fresh = 0, own.start
            elif largest > _LARGE:
                x[fresh : own.stop] /= largest
        return x

    def _response(self, c: int, value: complex, inflow: np.ndarray) -> tuple[np.ndarray, bool]:
        """Solves (value - block) x = inflow. If nothing does: a null vector, and True."""
        own, size = self._places(c), len(inflow)
        block, scale = self._within[own, own], max(abs(value), self._radii[c])
        if size <= DENSE_SIZE:
            system = value * np.eye(size) - block.toarray()
            try:
                return np.linalg.solve(system, inflow), False
            except np.linalg.LinAlgError:
                left, singular, right = np.linalg.svd(system)
                singular = np.maximum(singular, EPSILON * singular[0])
                return right.conj().T @ (left.conj().T @ inflow / singular), False
        tol = max(self._limits.tol / 1000, 16 * EPSILON)
        system = sp.csr_array(value * sp.eye_array(size) - block)
        x = linalg.gmres(system, inflow, rtol=tol, restart=50, maxiter=8)[0]
        if np.linalg.norm(system @ x - inflow) <= 10 * tol * scale * np.linalg.norm(x):
            return x, False
        if abs(value) <= self._radii[c] * (1 + tol):
            values, vectors = self._pairs(c)
            nearest = np.abs(values - value).argmin()
            if abs(values[nearest] - value) <= 100 * tol * scale:
                return vectors[:, nearest], True
        # The nudge keeps the factors regular, and is lost in rounding otherwise.
        system = sp.csc_array(system + 4 * EPSILON * scale * sp.eye_array(size))
        return linalg.splu(system).solve(inflow), False


def _entries(matrix: sp.csr_array, kept: np.ndarray) -> sp.csr_array:
    indptr = np.append(0, np.cumsum(kept))[matrix.indptr].astype(matrix.indptr.dtype)
    return sp.csr_array((matrix.data[kept], matrix.indices[kept], indptr), matrix.shape)
