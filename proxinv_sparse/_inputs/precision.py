"""How many digits a matrix's entries evidently have."""

from bisect import bisect_left

import numpy as np
from numpy import ndarray

from .._algebra import blocks

_SAMPLES = 400
# Entries with fewer digits are taken to be exact, and with more cannot be told from doubles.
_FEWEST_DIGITS, _MOST_DIGITS = 5, 13
# Rounding fills the digits of at least this share of the entries. A few long ones were meant so.
_MANY = 0.1
_FEWEST_BITS, _SINGLE_BITS = 16, 24
# The bits of a rounded number look random. Those of an exact sum such as 3 + 2⁻²⁰ fall into fewer runs.
_FEWEST_RUNS = 8


def evident_precision(values: ndarray, exponent: int) -> float | None:
    """The relative rounding of the entries values * 2**exponent, or None if they look exact or double."""
    reals = blocks.reals(values)
    sample = abs(reals[np.arange(min(_SAMPLES, reals.size)) * 2654435761 % reals.size])  # clear of any period
    if not (sample := sample[sample > 0]).size:
        return None
    bits = np.ldexp(np.frexp(sample)[0], _SINGLE_BITS)
    is_single, whole = bits % 1 == 0, bits.astype(np.int64)
    is_whole = (np.ldexp(sample, min(exponent, 64)) % 1 == 0) & (exponent <= _SINGLE_BITS)
    is_full = (whole % 2 ** (_SINGLE_BITS - _FEWEST_BITS) > 0) & (
        np.bitwise_count(whole ^ whole >> 1) >= _FEWEST_RUNS
    )
    if (is_single & is_full).mean() >= _MANY and not is_whole.all():
        return 2.0**-_SINGLE_BITS
    if is_single.all():
        return None
    if abs(exponent) > 800:
        return None
    sample = np.ldexp(sample, exponent)
    sample = sample[sample > 1e-290]
    sample /= 10.0 ** np.floor(np.log10(sample))

    def longer_than(digits: int) -> int:
        shifted = sample * 10.0 ** (digits - 1)
        return int(np.count_nonzero(abs(shifted - np.rint(shifted)) > 4 * blocks.EPS * shifted))

    if longer_than(_MOST_DIGITS):
        return None
    count = bisect_left(range(_MOST_DIGITS), True, 1, key=lambda digits: not longer_than(digits))
    rounded = count >= _FEWEST_DIGITS and longer_than(count - 2) >= _MANY * sample.size
    return 5 * 10.0**-count if rounded else None
