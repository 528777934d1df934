"""The parts that a diagram is put together from, and the order in which the paths run through them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from pymc_inla_sem.reports.diagram.graph import Graph

Pair = tuple[int, int]


@dataclass(frozen=True)
class Unit:
    """What moves as one: a variable, or the factors that share a row of indicators, with that row."""

    heads: tuple[str, ...]
    row: tuple[str, ...] = ()


@dataclass(frozen=True)
class Parts:
    """`outer` variables sit beyond the rows that they point at: a general factor, or a time-varying covariate."""

    units: tuple[Unit, ...]
    outer: tuple[str, ...]

    @property
    def unit_of(self) -> dict[str, int]:
        return {name: number for number, unit in enumerate(self.units) for name in unit.heads + unit.row}


def find_parts(graph: Graph, use_outer: bool) -> Parts:
    latent = {node.name for node in graph.nodes if node.is_latent}
    loadings = [link for link in graph.of_kind("loading") if link.target not in latent]
    items: dict[str, set[str]] = {}
    for link in loadings:
        items.setdefault(link.source, set()).add(link.target)
    teams = _teams(items)
    leaders = {team[0] for team in teams}
    owner = {
        link.target: link.source for link in sorted(loadings, key=lambda one: (one.source in leaders, one.strength))
    }
    rows = {name: tuple(k.target for k in loadings if k.source == name == owner[k.target]) for name in items}
    units = [Unit(team, rows[team[0]]) for team in teams]
    taken = {name for team in teams for name in team} | owner.keys()
    outer = []
    for name in (node.name for node in graph.nodes if node.name not in taken):
        targets = {link.target for link in graph.links if link.is_path and link.source == name}
        is_outer = use_outer and (name in items or bool(targets and targets <= owner.keys()))
        outer += [name] * is_outer
        if rows.get(name) or not is_outer:
            units.append(Unit(() if is_outer else (name,), rows.get(name, ())))
    place = {node.name: number for number, node in enumerate(graph.nodes)}
    return Parts(tuple(sorted(units, key=lambda unit: place[(unit.heads or unit.row)[0]])), tuple(outer))


def _teams(items: dict[str, set[str]]) -> list[tuple[str, ...]]:
    """The factors that head a row. Those with the same indicators, such as an intercept and a slope, share it."""

    def is_general(own: set[str]) -> bool:
        smaller = [other for other in items.values() if other < own]
        return any(not one & other for one in smaller for other in smaller)

    specific = {name: own for name, own in items.items() if not is_general(own)}
    teams: dict[str, list[str]] = {}
    for name, own in specific.items():
        is_new = own - set().union(*(items[leader] for leader in teams))
        if is_new and not any(own < other for other in specific.values()):
            teams[name] = []
    for name, own in specific.items():
        alike = (k for k in teams if own == items[k] or (own < items[k] and len(own) == len(items[k]) - 1 > 2))
        if leader := name if name in teams else next(alike, None):
            teams[leader].append(name)
    return [(leader, *(name for name in team if name != leader)) for leader, team in teams.items()]


def rankings(graph: Graph, parts: Parts) -> list[tuple[int, ...]]:
    """Ways to number the units so that paths lead from lower numbers to higher ones."""
    unit_of, in_rows = parts.unit_of, {name for unit in parts.units for name in unit.row}
    arrows, kin = [], []
    for link in graph.links:
        if {link.source, link.target} <= unit_of.keys() and unit_of[link.source] != unit_of[link.target]:
            pair = unit_of[link.source], unit_of[link.target]
            if link.kind == "regression" or (link.kind == "loading" and link.target not in in_rows):
                arrows.append(pair)
            elif link.target in in_rows:  # a cross-loading or a residual covariance is short if its rows are in line
                kin.append(pair)
    mutual = [pair for pair in arrows if pair[::-1] in arrows]
    found = (
        _ranks(len(parts.units), arrows, level, is_late)
        for level in (mutual, mutual + kin)
        for is_late in (False, True)
    )
    return list(dict.fromkeys(found))


def _ranks(count: int, arrows: Sequence[Pair], level: Iterable[Pair], is_late: bool) -> tuple[int, ...]:
    """Longest paths, with the `level` pairs side by side. If `is_late`, a pure cause waits until it is needed."""
    tier = list(range(count))
    for one, other in level:
        tier = [tier[one] if number == tier[other] else number for number in tier]
    later: dict[int, set[int]] = {number: set() for number in tier}  # all that each tier leads to
    for source, target in ((tier[one], tier[other]) for one, other in arrows):
        if source != target and source not in later[target]:  # the path that closes a loop runs backwards
            for number, reached in later.items():
                if number == source or source in reached:
                    reached |= {target, *later[target]}
    rank = dict.fromkeys(later, 0)
    for number in sorted(later, key=lambda one: -len(later[one])):
        for other in later[number]:
            rank[other] = max(rank[other], rank[number] + 1)
    if is_late:
        rank |= {n: min(rank[other] for other in later[n]) - 1 for n in later if later[n] and rank[n] == 0}
    return tuple(rank[number] for number in tier)
