"""The Gaussian over all states, given each row's code: kernels in time linear in the rows.

Row t has the potential exp(shift·s - s·precision·s / 2), and follows the row before it as
N(matrix @ s + offset, stiffness⁻¹). So the joint precision P is block-tridiagonal. Eliminating the
states from first to last leaves each a Gaussian given the next: its mean moves by `gain` @ the
next state, and its covariance is rootᵀ @ root. Runs lie end to end, parted by a matrix of zeros.
No PyTorch here.
"""

import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from seamline.jit import kernel

Vectors = Float[np.ndarray, "row state"]
Blocks = Float[np.ndarray, "row state state"]
Table = Float[np.ndarray, "code state state"]
Codes = Int[np.ndarray, " row"]
#: As long as a state is. That makes the size part of a kernel's type, so its loops are unrolled.
Size = tuple[int, ...]

_FAST = {"contract", "reassoc", "nsz"}
#: Added at every row, so that a long gap under unstable dynamics still has a Gaussian.
LEAST_PRECISION = 1e-6


@dataclass(frozen=True)
class Smoother:
    """All arrays are contiguous, in float64."""

    mean: Vectors
    root: Blocks
    gain: Blocks

    @staticmethod
    def of(
        precision: Blocks,
        shift: Vectors,
        offset: Vectors,
        matrix: Table,
        stiffness: Table,
        codes: Codes,
    ) -> "Smoother":
        found = Smoother(np.empty_like(shift), np.zeros_like(precision), np.zeros_like(precision))
        coupling = stiffness @ matrix
        tables = stiffness, coupling, matrix.transpose(0, 2, 1) @ coupling
        wanted = found.root, found.gain, found.mean
        _factor(found.size, precision, shift, offset, *tables, codes, *wanted)
        _solve(found.size, found.root, found.gain, found.mean)
        return found

    @property
    def size(self) -> Size:
        return (0,) * self.mean.shape[1]

    def solve(self, vectors: Vectors) -> Vectors:
        """P⁻¹ @ vectors."""
        found = np.array(vectors, np.float64, order="C")
        _solve(self.size, self.root, self.gain, found)
        return found

    def deviation(self, noise: Vectors) -> Vectors:
        """A draw less the mean, from standard normal noise."""
        found = np.array(noise, np.float64, order="C")
        _substitute(self.size, self.root, self.gain, found)
        return found

    def log_volume(self) -> Float[np.ndarray, " row"]:
        """Each row's share of -log det(P) / 2."""
        return np.log(np.einsum("tii->ti", self.root)) @ np.ones(self.mean.shape[1])

    def surprise(self, noise: Vectors) -> Float[np.ndarray, " row"]:
        """Each row's share of minus the log density, at the draw that this noise gives."""
        return self.log_volume() + (noise**2 + math.log(2 * math.pi)).sum(1) / 2

    def covariances(self) -> tuple[Blocks, Blocks]:
        """Of each state with itself, and of the state before it with it."""
        own, lagged = np.empty_like(self.root), np.zeros_like(self.root)
        _covariances(self.size, self.root, self.gain, own, lagged)
        return own, lagged


def gradients(
    adjoint: Vectors,
    states: Vectors,
    offset: Vectors,
    matrix: Table,
    stiffness: Table,
    codes: Codes,
) -> tuple[Blocks, Vectors, Vectors, Table, Table]:
    """Of adjoint·(what P @ mean equals - P @ states), in the first five arguments of `of`.

    With the mean as `states` and P⁻¹ @ g as `adjoint`, these are the gradients of g·mean.
    """
    by_precision, by_offset = np.empty((len(codes), *matrix.shape[1:])), np.empty_like(offset)
    by_matrix, by_stiffness = np.zeros_like(matrix), np.zeros_like(matrix)
    wanted = by_precision, by_offset, by_matrix, by_stiffness
    _gradients((0,) * states.shape[1], adjoint, states, offset, matrix, stiffness, codes, *wanted)
    return by_precision, adjoint, *wanted[1:]


@kernel(fastmath=_FAST)
def _factor(
    sized: Size,
    precision: Blocks,
    shift: Vectors,
    offset: Vectors,
    stiffness: Table,
    coupling: Table,
    carried: Table,
    codes: Codes,
    root: Blocks,
    gain: Blocks,
    target: Vectors,
) -> None:
    """Write `root`, `gain`, and as `target` what P @ mean equals."""
    rows, size = len(shift), len(sized)
    block, half = np.empty((size, size)), np.empty((size, size))
    for row in range(rows):
        code, more = codes[row], row + 1 < rows
        later = codes[row + 1] if more else code
        for i in range(size):
            total = shift[row, i]
            for j in range(size):
                total += stiffness[code, i, j] * offset[row, j]
                if more:
                    total -= coupling[later, j, i] * offset[row + 1, j]
            target[row, i] = total
            # One row of the block, of its Cholesky factor, and of that factor's inverse.
            for j in range(i + 1):
                total = precision[row, i, j] + stiffness[code, i, j] + more * carried[later, i, j]
                for k in range(size if row else 0):
                    total -= half[i, k] * half[j, k]
                for k in range(j):
                    total -= block[i, k] * block[j, k]
                if j < i:
                    block[i, j] = total * root[row, j, j]
                else:
                    root[row, i, i] = 1 / math.sqrt(total + LEAST_PRECISION)
            for j in range(i):
                total = 0.0
                for k in range(j, i):
                    total -= block[i, k] * root[row, k, j]
                root[row, i, j] = total * root[row, i, i]
        for i in range(size if more else 0):
            for j in range(size):
                total = 0.0
                for k in range(j + 1):
                    total += coupling[later, i, k] * root[row, j, k]
                half[i, j] = total
            for j in range(size):
                total = 0.0
                for k in range(j, size):
                    total += root[row, k, j] * half[i, k]
                gain[row, j, i] = total


@kernel(allocates=False, fastmath=_FAST)
def _solve(sized: Size, root: Blocks, gain: Blocks, vectors: Vectors) -> None:
    rows, size = len(vectors), len(sized)
    for row in range(rows):
        for i in range(size if row + 1 < rows else 0):
            total = vectors[row + 1, i]
            for k in range(size):
                total += gain[row, k, i] * vectors[row, k]
            vectors[row + 1, i] = total
        for i in range(size - 1, -1, -1):
            total = 0.0
            for k in range(i + 1):
                total += root[row, i, k] * vectors[row, k]
            vectors[row, i] = total
    _substitute(sized, root, gain, vectors)


@kernel(allocates=False, fastmath=_FAST)
def _substitute(sized: Size, root: Blocks, gain: Blocks, vectors: Vectors) -> None:
    """From the last row back, each becomes rootᵀ @ itself + gain @ the next."""
    rows, size = len(vectors), len(sized)
    for row in range(rows - 1, -1, -1):
        for i in range(size):
            total = 0.0
            for k in range(i, size):
                total += root[row, k, i] * vectors[row, k]
            for k in range(size if row + 1 < rows else 0):
                total += gain[row, i, k] * vectors[row + 1, k]
            vectors[row, i] = total


@kernel(allocates=False, fastmath=_FAST)
def _covariances(sized: Size, root: Blocks, gain: Blocks, own: Blocks, lagged: Blocks) -> None:
    rows, size = len(root), len(sized)
    for row in range(rows - 1, -1, -1):
        onward = size if row + 1 < rows else 0
        for i in range(size):
            for j in range(onward):
                total = 0.0
                for k in range(size):
                    total += gain[row, i, k] * own[row + 1, k, j]
                lagged[row + 1, i, j] = total
            for j in range(i + 1):
                total = 0.0
                for k in range(i, size):
                    total += root[row, k, i] * root[row, k, j]
                for k in range(onward):
                    total += lagged[row + 1, i, k] * gain[row, j, k]
                own[row, i, j] = own[row, j, i] = total


@kernel(fastmath=_FAST)
def _gradients(
    sized: Size,
    adjoint: Vectors,
    states: Vectors,
    offset: Vectors,
    matrix: Table,
    stiffness: Table,
    codes: Codes,
    by_precision: Blocks,
    by_offset: Vectors,
    by_matrix: Table,
    by_stiffness: Table,
) -> None:
    rows, size = len(states), len(sized)
    errors = np.empty((2, size))  # what the step leaves over, of the adjoint and of the states
    for row in range(rows):
        code, before = codes[row], size if row else 0
        for i in range(size):
            errors[0, i], errors[1, i] = adjoint[row, i], states[row, i] - offset[row, i]
            for k in range(before):
                errors[0, i] -= matrix[code, i, k] * adjoint[row - 1, k]
                errors[1, i] -= matrix[code, i, k] * states[row - 1, k]
        for i in range(size):
            of_adjoint = of_states = 0.0
            for j in range(size):
                of_adjoint += stiffness[code, i, j] * errors[0, j]
                of_states += stiffness[code, i, j] * errors[1, j]
                both = adjoint[row, i] * states[row, j] + adjoint[row, j] * states[row, i]
                by_precision[row, i, j] = -both / 2
                both = errors[0, i] * errors[1, j] + errors[0, j] * errors[1, i]
                by_stiffness[code, i, j] -= both / 2
            by_offset[row, i] = of_adjoint
            for k in range(before):
                by_matrix[code, i, k] += of_states * adjoint[row - 1, k]
                by_matrix[code, i, k] += of_adjoint * states[row - 1, k]
