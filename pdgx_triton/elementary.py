"""The elementary functions that the kernels share."""

import triton
import triton.language as tl


@triton.jit
def phasor(cycles: tl.tensor, real: tl.constexpr) -> tuple:
    """Cosine and sine of 2π·cycles as `real`. Whole cycles are removed first, in the float64 that `cycles` comes in.

    A series does the rest. The vendors' sin and cos would reduce again, on a path that needs a stack in local memory.
    """
    turn = (cycles - tl.floor(cycles + 0.5)).to(real)
    quarters = tl.floor(4 * turn + 0.5)
    x = (turn - 0.25 * quarters) * 6.283185307179586
    s = x * x
    if real == tl.float64:
        tail = 1 / 362880 - s * (1 / 39916800 - s * (1 / 6227020800 - s * (1 / 1307674368000)))
        sine = x * (1 - s * (1 / 6 - s * (1 / 120 - s * (1 / 5040 - s * tail))))
        cosine = tl.sqrt(1 - sine * sine)  # the constants of a second series would spill scalar registers on AMD
    else:
        sine = x * (1 - s * (1 / 6 - s * (1 / 120 - s * (1 / 5040 - s * (1 / 362880)))))
        cosine = 1 - s * (1 / 2 - s * (1 / 24 - s * (1 / 720 - s * (1 / 40320 - s * (1 / 3628800)))))
    quadrant = quarters.to(tl.int32)
    odd, opposite = (quadrant & 1) != 0, (quadrant & 2) != 0
    cosine, sine = tl.where(odd, -sine, cosine), tl.where(odd, cosine, sine)
    return tl.where(opposite, -cosine, cosine), tl.where(opposite, -sine, sine)


@triton.jit
def decay(x: tl.tensor) -> tl.tensor:
    """exp(-x), for a factor that is applied at every step.

    A GPU's float32 exponential is an approximation whose error near 1 would add up, so a series takes over there.
    """
    value = tl.exp(-x)
    if x.dtype == tl.float32:
        value = tl.where(tl.abs(x) < 1 / 16, 1 - x * (1 - x * (1 / 2 - x * (1 / 6 - x * (1 / 24)))), value)
    return value
