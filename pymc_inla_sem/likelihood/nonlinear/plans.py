"""Writing a group as a section of a plan, in the order in which the kernels read it."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.errors import SemError, listing
from pymc_inla_sem.kernels.plan import integers, reals
from pymc_inla_sem.likelihood.nonlinear.rules import MOST_DIMENSIONS, RULES
from pymc_inla_sem.likelihood.nonlinear.widening import Widened
from pymc_inla_sem.likelihood.sections import Section, level_section
from pymc_inla_sem.sample.rows import GroupRows
from pymc_inla_sem.sample.statistics import centred, condensed, equal_rows, members_of, row_codes


@dataclass(frozen=True)
class Outputs:
    """Where in the gradient the first case's value goes, and how many of its moments follow it."""

    first: int
    moments: int = 0

    def places(self, count: int) -> Array:
        return self.first + (1 + self.moments) * np.arange(count)


def node_members(wide: Widened, unknown: Sequence[str]) -> tuple[str, ...]:
    """The fewest of the unknown members, given which every product is linear in the others."""
    for nodes in (nodes for size in range(MOST_DIMENSIONS + 1) for nodes in combinations(unknown, size)):
        if all(sum(name in unknown and name not in nodes for name in one.members) < 2 for one in wide.inputs):
            return nodes
    missing = [name for name in unknown if name in wide.own[0].observed]
    raise SemError(
        f"The products {listing(wide.input_names)} need an integral over more than {MOST_DIMENSIONS} variables, which "
        f"is the limit. Drop some, until {MOST_DIMENSIONS} factors are enough to leave no product with two others, "
        "and no square of another." + f" Or drop the rows that miss {listing(missing)}." * bool(missing)
    )


def node_slopes(wide: Widened, rows: GroupRows) -> tuple[str, ...]:
    """Those with a predictor that is a factor, a within part, or sometimes missing."""
    complete = np.array(rows.variables)[rows.observed.all(axis=0)].tolist()
    nodes = [one.slope or "" for one in wide.inputs if one.members[0] not in complete or one.members[0] in wide.split]
    if len(names := tuple(dict.fromkeys(nodes))) > MOST_DIMENSIONS:
        raise SemError(
            f"The random slopes {listing(names)} are of predictors that are factors, are named at both levels or have "
            f"missing values. The limit for such slopes is {MOST_DIMENSIONS}. Make some of them ordinary regressions, "
            "or centre a predictor on its cluster means yourself and name it at level 1 alone."
        )
    return names


def dimensions(wide: Widened, rows: GroupRows) -> int:
    """Of the largest integral that any case needs."""
    if rows.clusters is not None:
        return len(node_slopes(wide, rows))
    holes = np.isnan(wide.values(rows)[:, wide.places(wide.members)])
    return max(len(node_members(wide, np.array(wide.members)[mask].tolist())) for mask in holes[row_codes(holes)[1]])


def _centred(wide: Widened, values: Array, level: int, raw: Sequence[str]) -> tuple[Array, Array]:
    """The centre of each variable, which is 0 for those in `raw`; and the values less that, with 0 in the holes."""
    centre = np.where(np.isin(wide.blocks[level - 1].observed, raw), 0.0, centred(values, ~np.isnan(values))[0])
    return centre, np.nan_to_num(values - centre)


def product_section(wide: Widened, rows: GroupRows, fineness: int, outputs: Outputs | None) -> Section:
    """A group for the `products` kernel. The moments of a row are the mean of w, and the half of its covariance."""
    values, members, count = wide.values(rows), wide.members, len(wide.members) + len(wide.inputs)
    (centre, data), size = _centred(wide, values, 1, members), values.shape[1]
    weights = np.ones(len(values)) if rows.weights is None else rows.weights
    parts = np.zeros((len(wide.inputs), 1 + max((len(one.members) for one in wide.inputs), default=0)))
    for part, one in zip(parts, wide.inputs, strict=True):
        part[: 1 + len(one.members)] = [len(one.members), *map(members.index, one.members)]
    patterns, flops = equal_rows(np.isnan(values)), 5.0 * size**3
    tables = [integers(parts, parts.shape[1]), reals([1 / one.variance for one in wide.inputs])]
    tables += [integers([len(patterns)]), reals([weights.sum()])]
    most = dimensions(wide, rows)
    rules = [RULES[fineness].tables(size * (size <= most)) for size in range(MOST_DIMENSIONS + 1)]
    tables += [table for own, _ in rules for table in own]
    for chosen in patterns:
        is_missing = np.isnan(values[chosen[0]])
        unknown = [name for name, flag in zip(members, is_missing[size - count :], strict=False) if flag]
        nodes = node_members(wide, unknown)
        order, calls = sorted(unknown, key=nodes.__contains__), rules[len(nodes)][1]
        tables += [integers(np.flatnonzero(is_missing[: size - count])), integers([members.index(n) for n in order])]
        tables += [integers([len(order) - len(nodes), count, outputs.moments if outputs else 0])]
        tables += [reals(data[chosen], size), reals(weights[chosen])]
        tables.append(integers(outputs.places(len(values))[chosen] if outputs else []))
        flops += len(chosen) * (3 * size**2 + (calls + 2) * (100 + 20 * count**2))
    return level_section(wide.structures[0], centre) + Section(tables, 15 * (size + 3) ** 2 + 100, flops)


def slope_section(wide: Widened, rows: GroupRows, fineness: int, outputs: Outputs | None) -> Section:
    """A group for the `slopes` kernel. The moments of a cluster are its gradients by the moments of level 2."""
    assert rows.clusters is not None
    values, tops, nodes = wide.values(rows), wide.values(rows, 2), node_slopes(wide, rows)
    below, above = (block.observed.index for block in wide.blocks)
    # A variable of both levels is centred at level 2, where its intercept usually is.
    lower, data = _centred(wide, values, 1, [name for name in wide.members if name not in wide.split])
    (upper, known), split = _centred(wide, tops, 2, ()), wide.places(wide.split)
    upper[: len(split)], lower[split], size = lower[split], 0.0, values.shape[1]
    terms = [(below(name), above(name), size + 1) for name in wide.split]
    slopes = [(below(one.name), below(one.members[0]), one.slope or "") for one in wide.inputs]
    terms += [(own, above(slope), member) for own, member, slope in slopes if slope not in nodes]
    bends = [(own, member, nodes.index(slope)) for own, member, slope in slopes if slope in nodes]
    rule, calls = RULES[fineness].tables(len(nodes), from_prior=True)
    effects, places = len(split) + len(wide.own[1].slopes), outputs.places(len(tops)) if outputs else [0] * len(tops)
    tables = [integers(terms, 3), integers(bends, 3), reals([1 / one.variance for one in wide.inputs]), *rule]
    tables.append(integers([len(tops), effects, outputs.moments if outputs else 0]))
    is_unknown, flops = np.isnan(values[:, : size - len(wide.inputs)]), 0.0
    for chosen, top, own, place in zip(members_of(rows.clusters), tops, known, places, strict=True):
        cells, seen = [chosen[cell] for cell in equal_rows(is_unknown[chosen])], np.flatnonzero(~np.isnan(top))
        tables += [integers([*seen, *map(above, nodes)]), reals(own[seen]), integers([len(cells), len(chosen), place])]
        for cell in cells:
            few = condensed(data[cell])
            few = np.column_stack([few, -few[:, -1]])
            design = few[:, [term[2] for term in terms]]
            tables += [integers(np.flatnonzero(is_unknown[cell[0]])), reals([len(cell)]), reals(few, size + 2)]
            tables.append(reals(design.T @ design, len(terms)))
            flops += calls * (200 + 6 * size**2 * (len(few) + 2))
        flops += calls * (500 + 16 * len(top) ** 3)
    own_section = Section(tables, 20 * (size + 3) ** 2 + 30 * (tops.shape[1] + 2) ** 2 + 100, flops)
    return level_section(wide.structures[0], lower) + level_section(wide.structures[1], upper) + own_section
