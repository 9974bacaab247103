"""Sparse least squares by normal equations, for a Jacobian whose pattern never changes.

The ordering, the pattern of the factor and the place of every product in it are found once. Each
solve is then a few compiled loops. The factorisation is LDLᵀ, column by column; a column stores
its pivot first, then L below it.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .compiled import compiled
from .gaussian import Array


class NormalEquations:
    """Hᵀ·W·H for a Jacobian H in CSR form, whose values change and whose pattern does not."""

    def __init__(self, indptr: Array, indices: Array, size: int) -> None:
        pattern = sparse.csr_array(
            (np.ones(len(indices)), indices, indptr), (len(indptr) - 1, size)
        )
        gain = sparse.csc_array(pattern.T @ pattern + sparse.eye_array(size))
        options = dict(permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0)
        self._place = splu(gain, options={"SymmetricMode": True}, **options).perm_c
        order = np.argsort(self._place)
        upper = sparse.triu(gain[order][:, order], format="csc")
        self._starts, self._rows = _factor_pattern(upper.indptr, upper.indices)
        self._indptr, self._columns = indptr, self._place[indices].astype(np.uint32)
        self._slots = _product_slots(indptr, self._columns, self._starts, self._rows)
        self._factor = np.empty(len(self._rows))

    def factorise(self, values: Array, weights: Array, held: Array, tolerance: float) -> Array:
        """Factorise for these Jacobian values and weights, with the `held` unknowns fixed.

        An unknown whose pivot falls below `tolerance` of its diagonal is not determined by those
        before it, and is held as well. Returns all that are held.
        """
        stuck = np.empty(len(held), dtype=bool)
        stuck[self._place] = held
        _assemble(self._indptr, values, weights, self._slots, self._factor)
        _factorise(self._starts, self._rows, self._factor, stuck, tolerance)
        return stuck[self._place]

    def solve(self, values: Array, weighted_residuals: Array) -> Array:
        """(Hᵀ·W·H)⁻¹·Hᵀ·(W·r), with 0 for each held unknown."""
        parts = (self._indptr, self._columns, values, weighted_residuals)
        return _solve(*parts, self._starts, self._rows, self._factor)[self._place]

    def variances(self, values: Array) -> tuple[Array, Array]:
        """The diagonals of P = (Hᵀ·W·H)⁻¹ and of H·P·Hᵀ, without forming either."""
        inverse = _selected_inverse(self._starts, self._rows, self._factor)
        fitted = _quadratic_forms(self._indptr, values, self._slots, inverse)
        return inverse[self._starts[:-1]][self._place], fitted


@compiled
def _factor_pattern(indptr: Array, indices: Array) -> tuple[Array, Array]:
    """Row k of L is what column k's entries above the diagonal reach in the elimination tree."""
    n = len(indptr) - 1
    parent, counts = np.full(n, -1), np.zeros(n + 1, dtype=np.int64)
    starts, rows = counts, np.empty(0, dtype=np.uint32)
    for filling in (False, True):  # Count each column's entries, then place them.
        seen = np.full(n, -1)
        for k in range(n):
            for j in indices[indptr[k] : indptr[k + 1]]:
                while seen[j] != k:
                    seen[j] = k
                    if filling:
                        rows[counts[j]] = k
                    counts[j] += 1
                    if parent[j] < 0 and j != k:
                        parent[j] = k
                    j = parent[j] if j != k else k
        if not filling:
            starts = np.cumsum(counts) - counts
            counts, rows = starts.copy(), np.empty(starts[n], dtype=np.uint32)
    return starts, rows


@compiled
def _product_slots(indptr: Array, columns: Array, starts: Array, rows: Array) -> Array:
    """Where in the factor each pair of entries of each row of H belongs."""
    widths = np.diff(indptr).astype(np.int64)
    slots, k = np.empty((widths * (widths + 1) // 2).sum(), dtype=np.uint32), 0
    for row in range(len(widths)):
        for a in range(indptr[row], indptr[row + 1]):
            for b in range(indptr[row], a + 1):
                j, i = min(columns[a], columns[b]), max(columns[a], columns[b])
                slots[k] = starts[j] + np.searchsorted(rows[starts[j] : starts[j + 1]], i)
                k += 1
    return slots


@compiled
def _assemble(indptr: Array, values: Array, weights: Array, slots: Array, gain: Array) -> None:
    gain[:] = 0.0
    k = 0
    for row in range(len(weights)):
        entries = values[indptr[row] : indptr[row + 1]]
        for a in range(len(entries)):
            weighted, places = weights[row] * entries[a], slots[k : k + a + 1]
            for b in range(a + 1):
                gain[places[b]] += weighted * entries[b]
            k += a + 1


@compiled
def _quadratic_forms(indptr: Array, values: Array, slots: Array, matrix: Array) -> Array:
    forms, k = np.zeros(len(indptr) - 1), 0
    for row in range(len(forms)):
        entries = values[indptr[row] : indptr[row + 1]]
        for a in range(len(entries)):
            total, places = 0.0, slots[k : k + a + 1]
            for b in range(a):
                total += matrix[places[b]] * entries[b]
            forms[row] += entries[a] * (2 * total + matrix[places[a]] * entries[a])
            k += a + 1
    return forms


@compiled
def _factorise(starts: Array, rows: Array, factor: Array, held: Array, tolerance: float) -> None:
    """Left-looking LDLᵀ in place. A held unknown gets an infinite pivot, which cuts it loose."""
    n = len(held)
    work = np.zeros(n)
    # Each finished column waits, in a linked list, at the next row in which it has an entry.
    waiting, link, cursor = np.full(n, -1), np.full(n, -1), starts[:-1].copy()
    for j in range(n):
        own_rows, own = rows[starts[j] : starts[j + 1]], factor[starts[j] : starts[j + 1]]
        for p in range(len(own)):
            work[own_rows[p]] = own[p]
        k = waiting[j]
        while k >= 0:
            after = link[k]
            below, column = rows[cursor[k] : starts[k + 1]], factor[cursor[k] : starts[k + 1]]
            scale = column[0] * factor[starts[k]]
            for p in range(len(column)):
                work[below[p]] -= scale * column[p]
            if len(column) > 1:
                cursor[k] += 1
                link[k], waiting[below[1]] = waiting[below[1]], k
            k = after
        held[j] |= not work[j] > tolerance * own[0]
        own[0] = np.inf if held[j] else work[j]
        inverse = 1 / own[0]
        for p in range(1, len(own)):
            own[p] = work[own_rows[p]] * inverse
        if len(own) > 1 and not held[j]:
            cursor[j] += 1
            link[j], waiting[own_rows[1]] = waiting[own_rows[1]], j


@compiled
def _solve(
    indptr: Array,
    columns: Array,
    values: Array,
    weighted: Array,
    starts: Array,
    rows: Array,
    factor: Array,
) -> Array:
    x = np.zeros(len(starts) - 1)
    for row in range(len(weighted)):
        for a in range(indptr[row], indptr[row + 1]):
            x[columns[a]] += values[a] * weighted[row]
    for j in range(len(x)):
        below, column = rows[starts[j] + 1 : starts[j + 1]], factor[starts[j] + 1 : starts[j + 1]]
        known = x[j]
        for p in range(len(column)):
            x[below[p]] -= column[p] * known
    for j in range(len(x) - 1, -1, -1):
        below, column = rows[starts[j] + 1 : starts[j + 1]], factor[starts[j] + 1 : starts[j + 1]]
        total = x[j] / factor[starts[j]]
        for p in range(len(column)):
            total -= column[p] * x[below[p]]
        x[j] = total
    return x


@compiled
def _selected_inverse(starts: Array, rows: Array, factor: Array) -> Array:
    """The inverse on the factor's pattern, by Takahashi's recurrence Z = D⁻¹L⁻¹ + (I − Lᵀ)·Z."""
    n = len(starts) - 1
    inverse, dense, product = np.zeros_like(factor), np.zeros(n), np.zeros(n)
    for j in range(n - 1, -1, -1):
        below, column = rows[starts[j] + 1 : starts[j + 1]], factor[starts[j] + 1 : starts[j + 1]]
        for p in range(len(below)):
            dense[below[p]], product[below[p]] = column[p], 0.0
        for p in range(len(below)):  # product = Z·dense, from the lower triangle of Z
            k = below[p]
            lower, z = rows[starts[k] + 1 : starts[k + 1]], inverse[starts[k] + 1 : starts[k + 1]]
            total, weight = inverse[starts[k]] * column[p], column[p]
            for q in range(len(z)):
                total += z[q] * dense[lower[q]]
                product[lower[q]] += z[q] * weight
            product[k] += total
        inverse[starts[j]] = 1 / factor[starts[j]]
        for p in range(len(below)):
            inverse[starts[j] + 1 + p] = -product[below[p]]
            inverse[starts[j]] += column[p] * product[below[p]]
            dense[below[p]] = 0.0
    return inverse
