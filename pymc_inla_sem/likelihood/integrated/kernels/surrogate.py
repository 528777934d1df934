"""The surrogate of one group's likelihood, from its two-way tables alone. `integrated/surrogate.py` explains it.

A variable has *cuts*, and *lines* of the tables: an ordinal one its thresholds and its categories, and a continuous one
two of each. All depends on the cuts in standard units, and on the correlations. A missing value has a score of 0.
"""

from collections import namedtuple
from typing import Any

from pymc_inla_sem.kernels.compiling import inlined, kernel
from pymc_inla_sem.kernels.elementary import log
from pymc_inla_sem.kernels.entry import batch_function
from pymc_inla_sem.kernels.lanes import spread, sqrt
from pymc_inla_sem.kernels.linalg import Lanes, Matrix, Stream, inner, invert, product, zeros
from pymc_inla_sem.kernels.views import empty, read_integers, read_reals, transposed, window
from pymc_inla_sem.likelihood.integrated.kernels.special import exp, interval
from pymc_inla_sem.likelihood.kernels.algebra import implied_covariance, pull_back, pull_back_dense, read_level

CUT, CUT_END, LINE, LINE_END = range(4)  # the columns of `spans`, which has a row for each variable
# The columns of `lines`: the score, the probability, the density at each wall over that, and the slope by the score.
SCORE, CHANCE, LOWER, UPPER, BY_SCORE = range(5)
# The columns of `variables`: one over the SD, the share of the variance that the answers keep, the SD of the scores'
# noise, and the slopes by those two. For a continuous variable, KEPT is what gives its own margin the right weight.
SHARPNESS, KEPT, NOISE, BY_KEPT, BY_NOISE, EXCESS = range(6)
Data = namedtuple("Data", "spans counts tables noise_correlation seen rows")
_OPEN = 1e10
_MOST_VARIANCE = 2.0  # of the scores in the data, over that in the model; EXCESS is the ratio to this


@kernel
def group_surrogate(plan: Stream, point: Matrix, gradient: Matrix, work: Stream) -> Lanes:
    level, entries, fixed = read_level(plan, point, work), read_integers(plan), read_reals(plan)
    spans, counts, tables = read_integers(plan), read_reals(plan), read_reals(plan)
    data = Data(spans, counts, tables, read_reals(plan), read_reals(plan), read_reals(plan)[0])
    axes, slope, bend = read_reals(plan), read_reals(plan), read_reals(plan)
    correlation, size = implied_covariance(level, work), spans.rows
    features, fisher = empty(work, slope.rows, 1), empty(work, axes.columns, 1)
    variables, lines = zeros(work, size, 6), empty(work, data.counts.rows, 5)
    for cut in range(fixed.rows):
        features[cut] = fixed[cut]
    for entry in range(entries.rows):
        features[entries[entry, 0]] = point[entries[entry, 1]]
    for j in range(size):
        variables[j, SHARPNESS] = sharpness = 1.0 / sqrt(correlation[j, j])
        for cut in range(spans[j, CUT], spans[j, CUT_END]):
            features[cut] = (features[cut] - level.mean[j]) * sharpness
        for k in range(j):
            correlation[j, k] = r = correlation[j, k] * sharpness * variables[k, SHARPNESS]
            fisher[j * (j - 1) // 2 + k] = 0.5 * log((1.0 + r) / (1.0 - r))
    projected = product(axes, fisher, work)
    for i in range(axes.rows):
        features[fixed.rows + i] = projected[i]

    by_feature = product(bend, features, work)
    total = _score_lines(data, features, variables, lines)
    for i in range(features.rows):
        total += features[i] * (slope[i] + 0.5 * by_feature[i])
        by_feature[i] += slope[i]
    by_fisher = product(transposed(axes), window(by_feature, fixed.rows, axes.rows, 1), work)
    value, by_covariance = _normal_scores(data, correlation, variables, lines, work)
    _pull_back_lines(data, features, variables, lines, by_feature)

    by_mean = zeros(work, size, 1)
    for j in range(size):
        sharpness, stretch = variables[j, SHARPNESS], spread(0.0)
        for cut in range(spans[j, CUT], spans[j, CUT_END]):
            stretch += by_feature[cut] * features[cut]
            by_feature[cut] *= sharpness
            by_mean[j] -= by_feature[cut]
        by_covariance[j, j] = -0.5 * stretch * sharpness * sharpness
        for k in range(j):
            r, other = correlation[j, k], variables[k, SHARPNESS]
            by_r = by_covariance[j, k] + 0.5 * by_fisher[j * (j - 1) // 2 + k] / (1.0 - r * r)
            by_covariance[j, k] = by_covariance[k, j] = by_r * sharpness * other
            by_covariance[j, j] -= by_r * r * sharpness * sharpness
            by_covariance[k, k] -= by_r * r * other * other
    for entry in range(entries.rows):
        gradient[entries[entry, 1]] += by_feature[entries[entry, 0]]
    pull_back(level, pull_back_dense(level, by_covariance, work), by_mean, gradient, work)
    return total + value


@inlined
def _is_ordinal(spans: Matrix, j: int) -> bool:
    return bool(spans[j, LINE_END] - spans[j, LINE] > spans[j, CUT_END] - spans[j, CUT])


@inlined
def _restraint(excess: Lanes) -> Lanes:
    """Near 1 up to an excess of 1, and then one over its root."""
    return 1.0 / sqrt(sqrt(sqrt(1.0 + excess * excess * excess * excess)))


@kernel
def _score_lines(data: Data, cuts: Matrix, variables: Matrix, lines: Matrix) -> Lanes:
    """Give the likelihood of the margins, with the Jacobian of the scores."""
    total = spread(0.0)
    for j in range(data.spans.rows):
        cut, first, end = data.spans[j, CUT], data.spans[j, LINE], data.spans[j, LINE_END]
        seen = data.seen[j]
        if not _is_ordinal(data.spans, j):
            lines[first, SCORE], lines[first + 1, SCORE] = cuts[cut], cuts[cut + 1]
            variables[j, KEPT], variables[j, NOISE] = seen - seen * seen, sqrt(spread(1.0 / seen - 1.0))
            total += data.rows * seen * log(cuts[cut + 1] - cuts[cut])
            continue
        lower, kept, squares = spread(-_OPEN), spread(0.0), spread(0.0)
        for line in range(first, end):
            upper = cuts[cut + line - first] if line + 1 < end else spread(_OPEN)
            mass, depth, at_lower, at_upper = interval(lower, upper, (line == first) | (line + 1 == end))
            lines[line, LOWER], lines[line, UPPER], lower = at_lower, at_upper, upper
            lines[line, CHANCE] = chance = seen * mass * exp(0.0 - depth)
            square = (at_lower - at_upper) * (at_lower - at_upper)
            kept, squares = kept + chance * square, squares + data.counts[line] * square
            total += data.counts[line] * (log(mass) - depth)
        # Unchecked, the copula would reward a margin that is far off by more than that margin loses.
        variables[j, EXCESS] = excess = squares / (kept * data.rows * _MOST_VARIANCE)
        scale = _restraint(excess) / kept
        for line in range(first, end):
            lines[line, SCORE] = (lines[line, LOWER] - lines[line, UPPER]) * scale
        variables[j, KEPT], variables[j, NOISE] = kept, sqrt(1.0 / kept - 1.0)
        total -= 0.5 * data.rows * log(kept)
    return total


@kernel
def _normal_scores(
    data: Data, correlation: Matrix, variables: Matrix, lines: Matrix, work: Stream
) -> tuple[Lanes, Matrix]:
    """The normal likelihood of the scores, less that of each ordinal one alone; and its slope by their covariance."""
    spans, size = data.spans, data.spans.rows
    precision, scatter = empty(work, size, size), zeros(work, size, size)
    for j in range(size):
        for k in range(j + 1):
            noise = variables[j, NOISE] * variables[k, NOISE] * data.noise_correlation[j, k]
            precision[j, k] = noise + (correlation[j, k] if k < j else spread(1.0))
    total = -0.5 * data.rows * invert(precision, work)
    for j in range(size):
        for line in range(spans[j, LINE], spans[j, LINE_END]):
            score, by_score = lines[line, SCORE], spread(0.0)
            for k in range(size):
                partners = spread(0.0)
                for other in range(spans[k, LINE], spans[k, LINE_END]):
                    partners += data.tables[line, other] * lines[other, SCORE]
                scatter[j, k] += score * partners
                by_score -= partners * (precision[j, k] - variables[j, KEPT] if j == k else precision[j, k])
            lines[line, BY_SCORE] = by_score
        total += 0.5 * variables[j, KEPT] * scatter[j, j]
        variables[j, BY_KEPT] = 0.5 * scatter[j, j]
    slopes = product(precision, product(scatter, precision, work), work)
    for j in range(size):
        for k in range(size):
            slopes[j, k] = 0.5 * (slopes[j, k] - data.rows * precision[j, k])
            variables[j, BY_NOISE] += 2.0 * slopes[j, k] * variables[k, NOISE] * data.noise_correlation[j, k]
    return total - 0.5 * inner(precision, scatter), slopes


@kernel
def _pull_back_lines(data: Data, cuts: Matrix, variables: Matrix, lines: Matrix, by_cut: Matrix) -> None:
    for j in range(data.spans.rows):
        cut, first, end = data.spans[j, CUT], data.spans[j, LINE], data.spans[j, LINE_END]
        if not _is_ordinal(data.spans, j):
            by_gap = data.rows * data.seen[j] / (cuts[cut + 1] - cuts[cut])
            by_cut[cut] += lines[first, BY_SCORE] - by_gap
            by_cut[cut + 1] += lines[first + 1, BY_SCORE] + by_gap
            continue
        kept, excess, stretch = variables[j, KEPT], variables[j, EXCESS], spread(0.0)
        for line in range(first, end):
            stretch += lines[line, BY_SCORE] * lines[line, SCORE]
        by_excess = -0.5 * stretch * excess * excess * excess / (1.0 + excess * excess * excess * excess)
        stretch += by_excess * excess + 0.5 * (data.rows + variables[j, BY_NOISE] / (variables[j, NOISE] * kept))
        by_kept, restraint = variables[j, BY_KEPT] - stretch / kept, _restraint(excess)
        for line in range(first, end):  # from here on, a score is the plain mean of the response
            lines[line, SCORE] = score = lines[line, LOWER] - lines[line, UPPER]
            by_square = by_excess * data.counts[line] / (data.rows * _MOST_VARIANCE)
            lines[line, BY_SCORE] = (lines[line, BY_SCORE] * restraint + 2.0 * by_square * score) / kept
        for line in range(first, end - 1):
            wall, below, above = cuts[cut], lines[line, SCORE], lines[line + 1, SCORE]
            by_below = data.counts[line] + lines[line, BY_SCORE] * (wall - below)
            by_below += by_kept * lines[line, CHANCE] * (above - below) * (above + below - 2.0 * wall)
            by_above = data.counts[line + 1] + lines[line + 1, BY_SCORE] * (wall - above)
            by_cut[cut] += lines[line, UPPER] * by_below - lines[line + 1, LOWER] * by_above
            cut += 1


_run = batch_function(group_surrogate)


def entry_point(fingerprint: int) -> Any:
    def entry(plan: Any, work: Any, points: Any, count: int, results: Any) -> None:
        if fingerprint:
            _run(plan, work, points, count, results)

    return entry
