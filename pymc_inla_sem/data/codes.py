"""Values that are probably no measurements: codes for a missing answer, and rows of statistics."""

import re
from collections import Counter
from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np

from pymc_inla_sem.arrays import Array

Ranges = set[tuple[float, float]]

_MOST_CODES = 5  # at each end of a column
# A gap counts if a tail that fades out would leave it with a chance below exp(-_SURPRISE).
_SURPRISE = 6.0
_NO_ANSWER = re.compile(
    r"do(n.?t| not|es ?n.?t) (know|apply|(wish|want) to)|not (applicable|asked|answered|ascertained|stated|available)"
    r"|no (answer|response|opinion|reply|data)|(prefer|rather) not|can.?(no)?t (choose|say)|inapplicable|non.?response"
    r"|^\W*((user|system|item).?)?(missing|refus(ed|al)|declined|skip(ped)?|unknown|not sure|n/?a|dk|iap|k\.? ?a)"
    r"( to \w+| value| data)?\s*($|[^\w ])|wei(ß|ss) (ich )?nicht|keine angabe|verweigert|fehlend|nicht beantwortet"
    r"|ne sai[st] pas|sans réponse|^refus$|no sabe|no contesta|não sabe|non s[ao]\b|weet (ik )?niet|geen antwoord",
    re.IGNORECASE,
)


def shared_ranges(values: Array) -> Ranges:
    """The lowest and highest values that several columns have in common, as the items of one scale do."""
    ends = (np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf))
    return {pair for pair, count in Counter(zip(*ends, strict=True)).items() if count > 1}


def missing_codes(cells: Array, labels: Mapping[Any, str], shared: Ranges) -> dict[float, int]:
    """The values at a column's ends that sit apart from the rest or are labelled as no answer, and their counts."""
    values, counts = np.unique(cells[~np.isnan(cells)], return_counts=True)
    is_code = np.isin(values, [v for v, text in labels.items() if _NO_ANSWER.search(text) and not isinstance(v, str)])
    answers = np.flatnonzero(~is_code)
    if len(answers) < 2:
        return {}
    is_code[answers[0] : answers[-1]] = False  # "Don't know" as a midpoint is on the scale.
    rest = np.flatnonzero(~is_code)
    low, high = _ends_apart(values[rest], counts[rest], shared)
    # Labels all the way across a gap show a scale whose end few people chose.
    for place, edge in [*product(rest[:low], [rest[low]]), *product(rest[len(rest) - high :], [rest[-high - 1]])]:
        first, last = sorted(values[[place, edge]])
        is_code[place] = last - first > len(labels) or not all(v in labels for v in np.arange(first, last + 1))
    return dict(zip(values[is_code].tolist(), counts[is_code].tolist(), strict=True))


def _ends_apart(values: Array, counts: Array, shared: Ranges) -> tuple[int, int]:
    """How many of the lowest and of the highest distinct values sit apart from those between them."""
    size = len(values)
    lows, highs = (
        [0, *(k for k in range(1, min(_MOST_CODES, size - 2) + 1) if _may_be_codes(ends[:k], ends[k]))]
        for ends in (values, values[::-1])
    )
    for low, high in sorted(product(lows, highs), key=sum, reverse=True):
        body, top = slice(low, size - high), size - high
        if top - low < 2:
            continue
        below = values[:low][::-1], counts[:low], values[body][::-1], counts[body][::-1]
        above = values[top:], counts[top:], values[body], counts[body]
        if all(_sit_apart(*side, shared) for side in (below, above) if len(side[0])):
            return low, high
    return 0, 0


def _may_be_codes(values: Array, neighbour: float) -> bool:
    """Codes are whole numbers or nines, and leave a gap or change the sign. Zero is a real amount too often."""
    is_gap = abs(values[-1] - neighbour) > 1 or values[-1] < 0 <= neighbour
    return bool(is_gap and all(value and (value % 1 == 0 or _looks_made_up(value)) for value in values))


def _looks_made_up(value: float) -> bool:
    """Such as 8, 66, 97, -99.9 and 996. This alone is no evidence, but less is then needed."""
    text = f"{abs(value):.{7 if value % 1 else 15}g}"  # Stata's floats hold 99.9 to seven digits.
    return re.fullmatch(r"8|9+|9+[4-8]|55|66|77|88|(\d)\1\1+|9+\.9+", text) is not None


def _sit_apart(codes: Array, times: Array, body: Array, counts: Array, shared: Ranges) -> bool:
    """Whether `codes` lie beyond the end of `body`. Both run outward, so `body[-1]` and `codes[0]` face the gap."""
    low, high, most = body.min(), body.max(), times.max()
    distance, span, is_whole = abs(codes[0] - body[-1]), high - low, not (body % 1).any()
    is_bipolar = -1 in codes and -2 in codes and (-high in codes or (low == 0 and np.median(body) < 20))
    changes_sign = codes.max() < 0 <= low and not is_bipolar
    is_made_up = (changes_sign and (most > 2 or codes[-1] > -10)) or all(map(_looks_made_up, codes))
    if 0 < codes[0] < low or (not is_made_up and (len(body) < 3 or times.sum() > counts.sum() / 4)):
        return False
    # A tail is no denser beyond a gap than inside it, so it seldom puts several people on one far value.
    steps = distance / np.abs(np.diff(body[-4:])).max()
    pile = (most - 1) * np.log(max(steps, 1))
    if is_whole and span == len(body) - 1 <= 10 and (low in (0, 1) or low == -high) and distance > 1:
        # A rating scale stops while many still choose its end. A count would put about this many on the next value.
        cliff = counts[-1] * min(counts[-1] / counts[-2], 1) / 2
        if is_made_up and ((low, high) in shared or abs(codes[0]) > 50 or (changes_sign and distance + low > 2)):
            return True
        may_run_to_seven = codes[-1] == 7 and (low == 0 or (most < 8 and (low, high) not in shared))
        if not is_made_up and (codes[-1] == 10 or abs(codes[0]) < 7 or may_run_to_seven):
            return False  # The rare end of a longer scale.
        if cliff + pile * (is_made_up or low) > _SURPRISE * (0.6 if is_made_up or low else 1):
            return True
    if not is_made_up:  # People heap on round numbers and on 365 days.
        return bool(pile > _SURPRISE and distance > span and (codes % 5).all())
    is_far = distance >= max(span, 3 * np.sqrt(np.cov(body, fweights=counts)))
    if (pile > _SURPRISE and steps > 2) or (is_far and (not is_whole or codes[0] < 0 or codes[-1] >= 97)):
        return bool(distance > 1)
    if not changes_sign or (most > 2 and span > -50 * codes[-1]) or steps > 8:
        return bool(changes_sign)
    # A tail that crossed zero would fade there, and neither jump up nor fall from the mode to its very end.
    is_abrupt = most > 2 and (most > 2 * counts[-1] + 6 or counts[-1] == counts.max())
    return bool(high > 2 and (is_abrupt or (low, high) in shared))


def fractional_rows(values: Array) -> Array:
    """The few rows, if any, that hold only fractions in columns where all other rows hold whole numbers."""
    is_fraction = np.modf(np.nan_to_num(values))[0] != 0
    is_whole = is_fraction.sum(axis=0) <= len(values) / 10
    counts = is_fraction[:, is_whole].sum(axis=1)
    rows = np.flatnonzero(counts >= max(3, 0.75 * is_whole.sum()))
    return rows if np.count_nonzero(counts) <= 2 * len(rows) else rows[:0]
