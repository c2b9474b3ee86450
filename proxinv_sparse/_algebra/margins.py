"""The safety margins behind a solve's rank and error estimate, each with its reason.

None is a tuning constant: lowering one makes a wrong answer more likely. docs/accuracy.md has the odds.
"""

# Rank. A singular value is measured in roundings: the most that rounding M's entries could make of a zero.

#: Up to this many it is zero. Assembly sums several terms into an entry, and each sum rounds.
NULL_ROUNDINGS = 16
#: From this many it is not. Between the two the rank is unclear.
CLEAR_ROUNDINGS = 48
#: Values that fall steadily past the cut have no rank, so the least that is kept must be this many times the
#: greatest that is dropped.
RANK_GAP = 1000
#: A solver that sees only norms draws the same two lines at this share of ‖M‖ and at a third of it.
ROUNDING_CUT = 1e-14
#: A vector that is null only through poor scaling is far less so than this once the scaling is undone.
STILL_NULL = 1e-9

# Probes. A standard normal vector has a part of size about 1 along every singular vector.

#: A probe that shrinks to this length has met them all, and this is about the chance that it has not.
VANISHED = 1e-5
#: Two probes both have less than this along a given vector about once in two thousand times.
LEAST_SHARE = 0.03
#: Three have less than the first once in two thousand times, and less than the second once in 70,000.
LIKELY_SHARE_OF_THREE, SURE_SHARE_OF_THREE = 0.1, 0.03
#: A Ritz value nears the smallest eigenvalue from above, so it is divided by this.
RITZ_MARGIN = 2.0
#: A few rounds of power iteration near a norm from below, so it is multiplied by this.
POWER_MARGIN = 2.5

# Errors.

#: Corrections that halve each time leave at most the last one. Rounding makes their lengths vary.
CORRECTION_MARGIN = 4.0
#: The effect of rounding is sampled this many times, and the largest is multiplied by the margin, since all
#: samples may happen to be small.
SAMPLES, SAMPLE_MARGIN = 3, 8.0
#: A product shows an error only through its own rounding, which may cancel it. So it is taken at these
#: scales.
ROUNDING_SCALES = 1.0, 0.7390851332151607, 1.3247179572447460
#: Those samples carry the error itself as well as the rounding, and so need a smaller margin.
PRODUCT_MARGIN = 4.0
