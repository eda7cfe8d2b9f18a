"""The evidence of one Gaussian regression segment, from its running statistics.

    Y = H B + E     rows of E ~ N(0, Σ)
    B ~ matrix normal(0, diag(1 / precisions), Σ)     Σ ~ inverse Wishart(dof, diag(scale))

The statistics are the row count and the Gram matrix of [H, Y], the basis first. Multiplying both
by a fraction tempers the data. Nothing here allocates, so other kernels can call it in a loop.
"""

import math

import numpy as np
from jaxtyping import Float

from seamline.jit import kernel


@kernel
def eliminate(
    work: Float[np.ndarray, "size size"], first: int, last: int, floors: Float[np.ndarray, " pivot"]
) -> float:
    """Eliminate columns first..last-1 of a symmetric matrix's lower triangle, in place.

    Returns the log determinant of that block, and leaves its Schur complement below it. `floors`
    is the prior's share of the block's diagonal: only rounding can take a pivot under it.
    """
    log_det, product = 0.0, 1.0
    for column in range(first, last):
        pivot = max(work[column, column], floors[column - first])
        # One logarithm serves many pivots, as long as their product stays in range.
        product *= pivot
        if not 1e-100 < product < 1e100:
            log_det, product = log_det + math.log(product), 1.0
        # A copy of the column in the unused upper triangle makes the inner loop contiguous.
        for row in range(column + 1, len(work)):
            work[column, row] = work[row, column]
        for row in range(column + 1, len(work)):
            factor = work[column, row] / pivot
            for other in range(column + 1, row + 1):
                work[row, other] -= factor * work[column, other]
    return log_det + math.log(product)


@kernel
def log_normaliser(
    count: float,
    dof: float,
    precisions: Float[np.ndarray, " basis"],
    scale: Float[np.ndarray, " target"],
) -> float:
    """The part of `log_evidence` that depends on the data only through the row count."""
    targets = len(scale)
    total = -0.5 * count * targets * math.log(math.pi)
    for precision in precisions:
        total += 0.5 * targets * math.log(precision)
    for target in range(targets):
        total += 0.5 * dof * math.log(scale[target])
        total += math.lgamma(0.5 * (dof + count - target)) - math.lgamma(0.5 * (dof - target))
    return total


@kernel
def log_fit(
    count: float,
    gram: Float[np.ndarray, "size size"],
    precisions: Float[np.ndarray, " basis"],
    dof: float,
    scale: Float[np.ndarray, " target"],
    work: Float[np.ndarray, "size size"],
) -> float:
    """`log_evidence` less `log_normaliser`, for callers that tabulate the latter."""
    basis, size = len(precisions), len(gram)
    for row in range(size):
        for column in range(row + 1):
            work[row, column] = gram[row, column]
        work[row, row] += precisions[row] if row < basis else scale[row - basis]
    # A literal 0 would compile `eliminate` a second time.
    basis_term = len(scale) * eliminate(work, np.intp(0), basis, precisions)
    return -0.5 * (basis_term + (dof + count) * eliminate(work, basis, size, scale))


@kernel
def log_evidence(
    count: float,
    gram: Float[np.ndarray, "size size"],
    precisions: Float[np.ndarray, " basis"],
    dof: float,
    scale: Float[np.ndarray, " target"],
    work: Float[np.ndarray, "size size"],
) -> float:
    """log P(Y | H), with B and Σ integrated out; 0 for no rows.

    size = basis + target, and only the lower triangle of `gram` is read. `precisions` and `scale`
    must be positive, and dof > target - 1. `work` is scratch space of `gram`'s shape.
    """
    fit = log_fit(count, gram, precisions, dof, scale, work)
    return fit + log_normaliser(count, dof, precisions, scale)
