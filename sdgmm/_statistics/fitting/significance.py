"""The p-values of F-tests and t-tests, and the quantiles for confidence intervals."""

import math

# Beyond so many degrees of freedom, the exact series can take minutes, and a χ² distribution stands in for it. The
# relative error of that falls as the square of their number, and starts below 1e-8 for a t-test.
_MOST_EXACT_FREEDOM = 10_000_000


def f_test(statistic: float, numerator: int, denominator: int) -> float:
    """Return P(F > statistic) with these degrees of freedom. A numerator of 1 gives the two-sided t-test of t²."""
    if math.isnan(statistic) or min(numerator, denominator) < 1:
        return math.nan
    if not 0 < statistic < math.inf:
        return float(statistic <= 0)
    from flint import arb, ctx  # slow to load

    # Arb knows its own error, and says when the hypergeometric series has cancelled and needs more precision.
    for bits in (64, 256, 1024, 4096, 16384):
        with ctx.workprec(bits):
            x = arb(denominator) / (arb(float(statistic)) * numerator + denominator)
            if denominator <= _MOST_EXACT_FREEDOM:
                p = x.beta_lower(arb(denominator) / 2, arb(numerator) / 2, regularized=True)
            else:
                chi_square = -x.log() * (denominator + arb(numerator - 2) / 2)  # with Bartlett's correction
                p = (chi_square / 2).gamma_upper(arb(numerator) / 2, regularized=True)
            if p.rel_accuracy_bits() > 50 or abs(p) < 1e-320:
                return max(float(p), 0.0)
    return math.nan


def t_quantile(level: float, freedom: int) -> float:
    """Return the t with P(|T| < t) = level, which is found by bisection on its logarithm."""
    if freedom < 1:
        return math.nan
    low, high = -50.0, 50.0
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if f_test(math.exp(2 * middle), 1, freedom) > 1 - level else (low, middle)
    return math.exp(low)
