"""What the kernels of both chains share: wide-range masses, window sums and rounding.

A mass is held as mantissa * 2 ** exponent, both float64. That has the range of a logarithm, so a
regime may fall any distance behind and come back, but a sum needs no exp or log: the only exp is of
the input, and does not wait for the row before.
"""

import math

import numpy as np
from jaxtyping import Float

from seamline.chain.lanes import (
    WIDTH,
    Lanes,
    at_least,
    exponent_of,
    get,
    load,
    multiply_add,
    nearest_integer,
    power_of_two,
    put,
    spread,
)
from seamline.jit import kernel

Wide = tuple[Lanes, Lanes]  # Mantissa and exponent.

# The exponent of no mass at all. It is finite so that differences of exponents are never NaN.
NEVER = -1e290
# Smaller probabilities become 0: subnormal numbers are slow, here and in the caller's network.
NEGLIGIBLE = 1e-25

_LOG_2 = math.log(2)
# The Taylor series of 2 ** x. For |x| <= 1/2, eight terms are exact to float32 and all to float64.
_SERIES = tuple(_LOG_2**power / math.factorial(power) for power in range(14))


@kernel(forceinline=True)
def wide_exp(log_value: Lanes, itemsize: int) -> Wide:
    """exp(log_value), as exact as a float of `itemsize` bytes."""
    power = at_least(log_value * (1 / _LOG_2), NEVER)
    exponent = nearest_integer(power)
    fraction = power - exponent
    # Even and odd powers apart: two short chains of multiplications in place of a long one.
    square = fraction * fraction
    even = multiply_add(square, _SERIES[6], _SERIES[4])
    odd = multiply_add(square, _SERIES[7], _SERIES[5])
    if itemsize > 4:
        even = multiply_add(square, _SERIES[12], _SERIES[10])
        odd = multiply_add(square, _SERIES[13], _SERIES[11])
        for term in (8, 6, 4):
            even = multiply_add(even, square, _SERIES[term])
            odd = multiply_add(odd, square, _SERIES[term + 1])
    for term in (2, 0):
        even = multiply_add(even, square, _SERIES[term])
        odd = multiply_add(odd, square, _SERIES[term + 1])
    return multiply_add(odd, fraction, even), exponent


@kernel(forceinline=True)
def wide_log(mantissa: float, exponent: float) -> float:
    return math.log(mantissa) + (-np.inf if exponent < NEVER / 2 else exponent * _LOG_2)


@kernel(forceinline=True)
def combine(stay_factor: Wide, mass: Wide, enter_factor: Wide, inflow: Wide) -> tuple[Wide, Lanes]:
    """stay_factor * mass + enter_factor * inflow, and the second term's odds against the first."""
    stay_exponent, enter_exponent = stay_factor[1] + mass[1], enter_factor[1] + inflow[1]
    exponent = at_least(stay_exponent, enter_exponent)
    stay = stay_factor[0] * power_of_two(at_least(stay_exponent - exponent, -1023.0)) * mass[0]
    enter = enter_factor[0] * power_of_two(at_least(enter_exponent - exponent, -1023.0)) * inflow[0]
    return (stay + enter, exponent), enter / stay


@kernel(forceinline=True)
def normalise(mass: Wide) -> Wide:
    """The same mass with its mantissa between 1 and 2."""
    excess = exponent_of(mass[0])
    return mass[0] * power_of_two(0.0 - excess), mass[1] + excess


@kernel(forceinline=True)
def window_sum(
    log_lik: Float[np.ndarray, "time regime"],
    row: int,
    first: int,
    slot: int,
    sums: Float[np.ndarray, "min_length+1 width"],
) -> Lanes:
    """The sum of the L rows up to `row`. Call it row by row, with slot = row % L and `sums` of 0.

    With the series cut into blocks of L rows, a window is the head of one block, sums[0], plus a
    tail of the one before. Unlike a running sum this never subtracts, so -inf leaves no trace.
    """
    min_length = len(sums) - 1
    head = get(sums, 0, first) + load(log_lik, row, first)
    window = head + get(sums, slot + 1, first)
    if slot + 1 == min_length:
        head = tail = spread(0.0)
        for back in range(min_length - 1):
            tail = tail + load(log_lik, row - back, first)
            put(sums, slot - back, first, tail)
    put(sums, 0, first, head)
    return window


@kernel(forceinline=True)
def summable(probability: Lanes) -> Lanes:
    """Rounded to a multiple of 2 ** -50, so that a running sum can add and remove it exactly."""
    return (probability + 4.0) - 4.0


@kernel
def filled(rows: int, columns: int, value: float) -> Float[np.ndarray, "rows columns"]:
    """`np.full`, which Numba takes several times as long to compile."""
    table = np.empty((rows, columns))
    for row in range(rows):
        for column in range(columns):
            table[row, column] = value
    return table


@kernel
def zeros_like(
    model: Float[np.ndarray, "_ _"], rows: int, columns: int
) -> Float[np.ndarray, "rows columns"]:
    """In the precision of `model`."""
    table = np.empty((rows, columns), model.dtype)
    for row in range(rows):
        for column in range(columns):
            table[row, column] = 0.0
    return table


@kernel(forceinline=True)
def whole_groups(regimes: int) -> int:
    """The `width` of a table that `get` and `put` may use: the regimes, and padding."""
    return (regimes + WIDTH - 1) & -WIDTH


@kernel
def to_probabilities(log_mass: Float[np.ndarray, " regime"]) -> float:
    """Softmax in place, returning the log of the total. No mass at all gives zeros and -inf."""
    top, total = -1e300, 0.0
    for value in log_mass:
        top = value if value > top else top
    for index in range(len(log_mass)):
        log_mass[index] = math.exp(log_mass[index] - top)
        total += log_mass[index]
    if total == 0:
        return -np.inf
    for index in range(len(log_mass)):
        log_mass[index] /= total
    return top + math.log(total)
