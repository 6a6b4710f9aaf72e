"""Affinity propagation on the binary factor graph of Dueck (2009), eq. 3.16 to 3.18. Slow.

Each edge, and each point with itself, has a variable b(i,k): whether i chooses k.
A factor on each row and a factor on each column say which settings are allowed.
A message is the log of a ratio, the weight of b = 1 over that of b = 0, times the temperature.
A temperature of 0 gives max-sum, and any other sum-product.

The iteration uses no update equation: it finds each message by listing a factor's settings.
Two of the ratios after eq. 3.18 are misprinted in the thesis. The max-product availability needs
min(1, .) for min(0, .), and the product in the sum-product one must be inverted, as in eq. 3.10.
"""

import itertools

import numpy as np
from scipy.special import expit


def column_allows(chosen, own):
    """Eq. 3.16: a point that anyone chooses must choose itself. Its own variable is at `own`."""
    return chosen[own] or not any(chosen)


def row_allows(chosen):
    """Eq. 3.17: a point makes exactly one choice."""
    return sum(chosen) == 1


def settings(size):
    return itertools.product([False, True], repeat=size)


def combine(scores, temperature):
    """The best score, or the log of the summed weights. Minus infinity if there is none."""
    if temperature == 0:
        return scores.max(initial=-np.inf)
    return temperature * np.logaddexp.reduce(scores / temperature, initial=-np.inf)


def factor_messages(allowed, incoming, temperature):
    """What a factor sends to each of its variables, given its allowed settings, one to a row."""
    # The likelier value scores 0, so that a certain variable brings no plus infinity into a sum.
    scores = np.where(allowed, np.minimum(incoming, 0), np.minimum(-incoming, 0))
    outgoing = np.empty(len(incoming))
    for to in range(len(incoming)):
        others = np.delete(scores, to, axis=1).sum(axis=1)
        one = combine(others[allowed[:, to]], temperature)
        zero = combine(others[~allowed[:, to]], temperature)
        outgoing[to] = one - zero
    return outgoing


def row_messages(incoming, temperature):
    allowed = [each for each in settings(len(incoming)) if row_allows(each)]
    return factor_messages(np.array(allowed), incoming, temperature)


def column_messages(incoming, own, temperature):
    allowed = [each for each in settings(len(incoming)) if column_allows(each, own)]
    return factor_messages(np.array(allowed), incoming, temperature)


def with_preference(similarity, preference):
    return np.where(np.eye(len(similarity)), preference, similarity)


def responsibilities(s, a, temperature):
    """Eq. 3.18: a variable adds its similarity to what one factor says, and tells the other."""
    r = np.full(s.shape, -np.inf)
    for i in range(len(s)):
        stored = s[i] > -np.inf
        to_row = s[i, stored] + a[i, stored]
        r[i, stored] = s[i, stored] + row_messages(to_row, temperature)
    return r


def availabilities(s, r, temperature):
    a = np.zeros(s.shape)
    for k in range(len(s)):
        stored = s[:, k] > -np.inf
        own = np.count_nonzero(stored[:k])
        a[stored, k] = column_messages(r[stored, k], own, temperature)
    return a


def damp(old, update, damping):
    """With no damping the old message is left out, as it may be infinite."""
    return damping * old + (1 - damping) * update if damping else update


def messages(similarity, preference, dampings, temperature=0):
    """Responsibilities and availabilities after each iteration. Preferences must be finite.

    An absent edge has no variable. Its places hold minus infinity and 0.
    """
    s = with_preference(similarity, preference)
    r = np.zeros(s.shape)
    a = np.zeros(s.shape)
    for damping in dampings:
        r = damp(r, responsibilities(s, a, temperature), damping)
        a = damp(a, availabilities(s, r, temperature), damping)
        yield r, a


def probabilities(similarity, preference, a, temperature):
    """Sum-product's belief that each b(i,k) is 1, once the rows have answered `a`, undamped."""
    r = responsibilities(with_preference(similarity, preference), a, temperature)
    return expit((r + a) / temperature)
