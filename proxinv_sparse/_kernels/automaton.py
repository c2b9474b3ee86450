"""Run a finite automaton over text."""

import numpy as np

from .jit import strict_kernel


@strict_kernel
def count_accepted_lines(transitions: np.ndarray, text: np.ndarray, cuts: np.ndarray) -> int:
    """Count the returns to state 0, or give -1 unless all four parts of `text` end in that state.

    States are multiples of 256, and the next one is `transitions[state + byte]`. The five offsets in `cuts`
    bound the parts, which run in step because each look-up must wait for the one before it.
    """
    first, second = text[cuts[0] : cuts[1]], text[cuts[1] : cuts[2]]
    third, fourth = text[cuts[2] : cuts[3]], text[cuts[3] : cuts[4]]
    shared = min(first.size, second.size, third.size, fourth.size)
    a = b = c = d = np.uint16(0)
    lines = 0
    for i in range(shared):
        a = transitions[a + first[i]]
        b = transitions[b + second[i]]
        c = transitions[c + third[i]]
        d = transitions[d + fourth[i]]
        lines += (a == 0) + (b == 0) + (c == 0) + (d == 0)
    for state, part in ((a, first), (b, second), (c, third), (d, fourth)):
        for i in range(shared, part.size):
            state = transitions[state + part[i]]
            lines += state == 0
        if state != 0:
            return -1
    return lines
