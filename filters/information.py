"""The information filter for linear models, which may know nothing at all of a state.

It is kept in square-root form, as the least-squares problem root·x ≈ vector, and each step is one
QR factorisation (Bierman, 1977). A batch shares the root and differs in the vector only.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import solve_triangular

from .gaussian import Array, Gaussian

_WELL_INFORMED = 1e-6  # with each pivot above this share of its column, no SVD is needed
_UNINFORMED = 1e-10  # a singular value this far below the largest is no information


@dataclass(frozen=True)
class Information:
    """The information matrix is rootᵀ·root, with `root` (n, n) and `vector` (..., n)."""

    root: Array
    vector: Array

    @classmethod
    def none(cls, n: int) -> Self:
        return cls(np.zeros((n, n)), np.zeros(n))

    def add(self, rows: Array, values: Array) -> Self:
        """This and the measurements `values` (..., m) = rows·x + N(0, I)."""
        turn, root = np.linalg.qr(np.vstack([self.root, rows]))
        n = len(root)
        return type(self)(root, self.vector @ turn[:n] + values @ turn[n:])

    def predict(self, matrix: Array, noise_gain: Array) -> Self:
        """The information on matrix·x + noise_gain·N(0, I). The matrix must be invertible."""
        back = np.linalg.solve(matrix.T, self.root.T).T
        return self._without_noise(-back @ noise_gain, back)

    def retrodict(self, matrix: Array, noise_gain: Array) -> Self:
        """The information on x, if this is that on matrix·x + noise_gain·N(0, I)."""
        return self._without_noise(self.root @ noise_gain, self.root @ matrix)

    def _without_noise(self, on_noise: Array, on_state: Array) -> Self:
        """What on_noise·N(0, I) + on_state·x ≈ vector says of x alone."""
        k = on_noise.shape[1]
        problem = np.block([[np.eye(k), np.zeros_like(on_noise.T)], [on_noise, on_state]])
        turn, root = np.linalg.qr(problem)
        return type(self)(root[k:, k:], self.vector @ turn[k:, k:])

    def estimate(self, output: Array) -> Gaussian:
        """The belief about output·x. What nothing determines is NaN, of infinite variance."""
        scale = np.linalg.norm(self.root, axis=0)
        if (
            np.abs(np.diag(self.root)) > _WELL_INFORMED * scale
        ).all() and scale.min() > _UNINFORMED * scale.max():
            root = solve_triangular(self.root, output.T, trans="T").T
            return Gaussian(self.vector @ root.T, root @ root.T)
        scale = np.where(scale > _UNINFORMED * scale.max(), scale, np.inf)
        left, values, right = np.linalg.svd(self.root / scale)
        known = values > _UNINFORMED * values[0]
        along = (output / np.where(np.isinf(scale), 1.0, scale)) @ right.T
        blind = np.abs(along[:, ~known]).sum(axis=1) > 1e-6 * np.abs(along).sum(axis=1)
        root = along[:, known] / values[known]
        cov = root @ root.T
        cov[blind, blind] = np.inf
        return Gaussian(np.where(blind, np.nan, self.vector @ (left[:, known] @ root.T)), cov)
