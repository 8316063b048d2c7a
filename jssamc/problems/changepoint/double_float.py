"""Double-float arithmetic (Dekker 1971): the sum of two float32s, good to about 14 digits.

A long segment's score is a large number whose small changes matter, and its scatter is a small
difference of large sums. Accelerators lack float64, so those cases use this arithmetic. It works
on NumPy and JAX arrays alike.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np


def _exact_sum(a: Any, b: Any) -> tuple[Any, Any]:
    """Knuth's two-sum. A constant must come second: XLA folds (c + x) - c to x."""
    total = a + b
    share = total - a
    return total, (a - (total - share)) + (b - share)


def _halves(x: Any) -> tuple[Any, Any]:
    """Two 12-bit parts. Their products are exact, so fused multiply-adds change nothing."""
    top = (x.view(np.int32) & np.int32(-4096)).view(np.float32)
    return top, x - top


def _normalised(high: Any, low: Any) -> "DoubleFloat":
    total = high + low
    return DoubleFloat(total, low - (total - high))


@dataclass(frozen=True)
class DoubleFloat:
    high: Any
    low: Any

    __array_ufunc__ = None  # makes `array + DoubleFloat` defer to __radd__

    @staticmethod
    def of(value: Any) -> "DoubleFloat":
        if isinstance(value, DoubleFloat):
            return value
        if isinstance(value, int | float):
            value = np.float64(value)
        high = value.astype(np.float32)
        if value.dtype == np.float64:
            return DoubleFloat(high, (value - high).astype(np.float32))
        return DoubleFloat(high, np.float32(0))

    def __getitem__(self, index: Any) -> "DoubleFloat":
        return DoubleFloat(self.high[index], self.low[index])

    def __neg__(self) -> "DoubleFloat":
        return DoubleFloat(-self.high, -self.low)

    def __add__(self, other: Any) -> "DoubleFloat":
        other = DoubleFloat.of(other)
        high, error = _exact_sum(self.high, other.high)
        return _normalised(high, error + (self.low + other.low))

    def __sub__(self, other: Any) -> "DoubleFloat":
        return self + -DoubleFloat.of(other)

    def __rsub__(self, other: Any) -> "DoubleFloat":
        return -self + other

    def __mul__(self, other: Any) -> "DoubleFloat":
        if isinstance(other, int | float) and abs(math.frexp(other)[0]) == 0.5:
            return DoubleFloat(self.high * other, self.low * other)
        other = DoubleFloat.of(other)
        (a, a_rest), (b, b_rest) = _halves(self.high), _halves(other.high)
        high, first = _exact_sum(a * b, a * b_rest)
        high, second = _exact_sum(high, a_rest * b)
        cross = self.high * other.low + self.low * other.high
        return _normalised(high, (first + second) + (a_rest * b_rest + cross))

    def __truediv__(self, other: Any) -> "DoubleFloat":
        if isinstance(other, int | float):
            return self * (1 / other)
        other = DoubleFloat.of(other)
        guess = _halves(self.high / other.high)
        # Rebuilt from its bits, so that every use sees one rounding of the quotient.
        quotient = guess[0] + guess[1]
        return _normalised(quotient, (self - other * quotient).high / other.high)

    def __rtruediv__(self, other: Any) -> "DoubleFloat":
        return DoubleFloat.of(other) / self

    def __pow__(self, exponent: float) -> Any:
        if isinstance(exponent, int) and exponent >= 1:
            return self if exponent == 1 else self * self ** (exponent - 1)
        return rounded(self) ** exponent

    def __lt__(self, other: Any) -> Any:
        return (self - other).high < 0

    def __gt__(self, other: Any) -> Any:
        return (self - other).high > 0

    def __le__(self, other: Any) -> Any:
        return (self - other).high <= 0

    def __ge__(self, other: Any) -> Any:
        return (self - other).high >= 0

    __radd__ = __add__
    __rmul__ = __mul__

    def log(self) -> "DoubleFloat":
        """Write the number as 2^e m with m near 1; then log m = 2 atanh((m - 1) / (m + 1))."""
        exponent = (self.high.view(np.int32) - np.float32(0.5**0.5).view(np.int32)) >> 23
        scale = ((127 - exponent) << 23).view(np.float32)
        mantissa = DoubleFloat(self.high * scale, self.low * scale)
        s = (mantissa - 1) / (mantissa + 1)
        square = s * s
        t = square.high
        tail = t * (2 / 5 + t * (2 / 7 + t * (2 / 9 + t * (2 / 11 + t * (2 / 13)))))
        series = square * (DoubleFloat.of(tail) + 2 / 3) + 2
        return DoubleFloat.of(exponent) * math.log(2) + s * series


def rounded(value: Any) -> Any:
    return value.high + value.low if isinstance(value, DoubleFloat) else value


class Namespace:
    """The `xp` that a score is given: NumPy or jax.numpy, with `gammaln`, for pairs too."""

    def __init__(self, arrays: Any) -> None:
        self._arrays = arrays

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._arrays, name)
        return (lambda *args: found(*map(rounded, args))) if callable(found) else found

    def log(self, x: Any) -> Any:
        if isinstance(x, int | float):
            return math.log(x)
        return x.log() if isinstance(x, DoubleFloat) else self._arrays.log(x)

    def where(self, condition: Any, a: Any, b: Any) -> Any:
        where = self._arrays.where
        if not isinstance(a, DoubleFloat) and not isinstance(b, DoubleFloat):
            return where(condition, a, b)
        a, b = DoubleFloat.of(a), DoubleFloat.of(b)
        return DoubleFloat(where(condition, a.high, b.high), where(condition, a.low, b.low))

    def maximum(self, a: Any, b: Any) -> Any:
        if isinstance(a, DoubleFloat) or isinstance(b, DoubleFloat):
            return self.where(rounded(a) > rounded(b), a, b)
        return self._arrays.maximum(a, b)

    def gammaln(self, x: Any) -> Any:
        """Stirling's series at x + 6, good to 1e-10. XLA's own is slow, and not for pairs."""
        if isinstance(x, int | float):
            return math.lgamma(x)
        shifted, plain = x + 6, rounded(x)
        r = 1 / rounded(shifted)
        series = r * (1 / 12 - r * r * (1 / 360 - r * r * (1 / 1260 - r * r / 1680)))
        # log of x (x + 1) ... (x + 5), each factor scaled by r against overflow
        steps = self.log(math.prod((plain + i) * r for i in range(6)))
        small = series - steps + math.log(2 * math.pi) / 2
        return (x - 0.5) * self.log(shifted) - shifted + small
