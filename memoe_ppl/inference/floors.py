"""Numbers that keep arithmetic finite. Each is too extreme to change a result."""

TINY = 1e-300  # added to a divisor, or to what a logarithm is taken of, that may be exactly 0
HUGE = 1e300  # stands for infinity where values are subtracted, since that would give NaN
RIDGE = 1e-12  # on the diagonal of normal equations: a direction without information stays put
LEAST_TOLERANCE = 1e-11  # of a subject's log-likelihood; two rules differ by this much in rounding
NO_GATE = 1e-200  # a gate's least value, so that an expert which it rules out still has a mean
