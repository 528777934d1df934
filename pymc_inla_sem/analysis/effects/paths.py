"""The ways from one variable to another in one group and level, and the effect along each."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice, pairwise
from math import prod
from typing import Any, TypeAlias

import numpy as np

from pymc_inla_sem.analysis.effects.random_slopes import RandomSlopes
from pymc_inla_sem.analysis.estimates.product_columns import Terms, main_parts, product_columns
from pymc_inla_sem.analysis.estimates.product_terms import reached
from pymc_inla_sem.analysis.fitted import Fitted
from pymc_inla_sem.arrays import Array
from pymc_inla_sem.table.rows import Block

MOST_ROUTES = 200
Arrow: TypeAlias = tuple[str, str]
Settings: TypeAlias = Mapping[str, Any]  # by moderator: its value in each setting, in the model's units


@dataclass(frozen=True)
class Effect:
    """A "direct" or "indirect" effect along its `route` of variables, or the "total indirect" or "total" effect."""

    kind: str
    route: tuple[str, ...] = ()

    @property
    def path(self) -> str:
        return " -> ".join(self.route) or ("all paths" if self.kind == "total" else "all indirect paths")


@dataclass(frozen=True, eq=False)
class Paths:
    """From `x` to `y`. A product is no step on the way: it adds to the slope of each of its parts.

    The effect through random slopes is its mean over the clusters, which includes the covariances of those slopes.
    """

    fitted: Fitted
    block: Block
    x: str
    y: str

    @cached_property
    def products(self) -> dict[str, Terms]:
        return product_columns(self.fitted.sem, self.block.group)

    @cached_property
    def arrows(self) -> dict[Arrow, list[tuple[int, str]]]:
        """Those on some way from x to y, each with the rows that make its slope, and their predictors."""
        found: dict[Arrow, list[tuple[int, str]]] = {}
        for position, row in self.fitted.table.rows_of(self.block):
            if row.is_arrow and row.effect not in self.products:
                for cause in dict.fromkeys(main_parts(self.products, row.cause)):
                    found.setdefault((cause, row.effect), []).append((position, row.cause))
        between = reached({self.x}, list(found)) & reached({self.y}, [arrow[::-1] for arrow in found])
        return {arrow: rows for arrow, rows in found.items() if set(arrow) <= between}

    @cached_property
    def _slope_names(self) -> dict[int, str]:
        """By row, those of the random slopes on the way."""
        rows = {i: self.fitted.table.rows[i] for found in self.arrows.values() for i, _ in found}
        return {i: row.modifier.rv for i, row in rows.items() if row.modifier.rv}

    @cached_property
    def random(self) -> RandomSlopes:
        names = tuple(dict.fromkeys(self._slope_names.values()))
        return RandomSlopes(self.fitted, self.fitted.table.group_blocks(self.block.group)[-1], names)

    def averaged(self, function: Callable[[Settings], Array], settings: Settings) -> Array:
        """Over the clusters: the function gets the values of the random slopes among its settings."""
        nodes = self.random.nodes(settings) if self.random.names else [(1.0, {})]
        return np.asarray(sum(weight * function({**settings, **slopes}) for weight, slopes in nodes))

    @cached_property
    def variables(self) -> list[str]:
        """Those on the way. Without a loop, each comes after its causes."""
        names = dict.fromkeys(name for arrow in self.arrows for name in arrow)
        return sorted(names, key=lambda name: -len(reached({name}, list(self.arrows))))

    @cached_property
    def has_loop(self) -> bool:
        return any(self.variables.index(cause) >= self.variables.index(effect) for cause, effect in self.arrows)

    @cached_property
    def routes(self) -> list[tuple[str, ...]] | None:
        """The indirect ones, the shortest first. None if a loop makes them endless, or they are too many to list."""

        def onwards(route: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
            if route[-1] == self.y and len(route) > 2:
                yield route
            for cause, effect in self.arrows:
                yield from onwards((*route, effect)) if cause == route[-1] else ()

        if self.has_loop:
            return None
        found = list(islice(onwards((self.x,)), MOST_ROUTES + 1))
        return sorted(found, key=len) if len(found) <= MOST_ROUTES else None

    @cached_property
    def effects(self) -> list[Effect]:
        direct = [Effect("direct", (self.x, self.y))] if (self.x, self.y) in self.arrows else []
        indirect = [Effect("indirect", route) for route in self.routes or ()]
        return [*direct, *indirect, *[Effect("total indirect")] * (self.routes != []), Effect("total")]

    def moderators(self, effect: Effect) -> list[str]:
        arrows: Iterable[Arrow] = pairwise(effect.route) if effect.route else self.arrows
        if effect.kind == "total indirect" and not self.has_loop:
            arrows = set(arrows) - {(self.x, self.y)}
        found = {name for arrow in arrows for term in self._terms(arrow) for name in term}
        known = dict.fromkeys(part for name in self.products for part in main_parts(self.products, name))
        return [name for name in dict.fromkeys([*known, *self.random.block.variables]) if name in found]

    def index_moderators(self, effect: Effect, moderator: str) -> set[str]:
        """What the slope of an indirect effect in one moderator depends on. That can be the moderator itself."""
        terms = [Counter[str]()]
        for arrow in pairwise(effect.route):
            terms = [earlier + term for earlier in terms for term in self._terms(arrow)]
        return {name for term in terms if term[moderator] for name in term - Counter([moderator])}

    def _terms(self, arrow: Arrow) -> list[Counter[str]]:
        """For each term of an arrow's slope, the variables that it multiplies."""
        terms = []
        for position, name in self.arrows[arrow]:
            terms.append(own := Counter(main_parts(self.products, name)) - Counter(arrow[:1]))
            if slope := self._slope_names.get(position):
                terms += [own + Counter(main_parts(self.products, other)) for other in self.random.predictors(slope)]
        return terms

    def draws(self, effect: Effect, settings: Settings) -> Array:
        """Over draw and setting; for one setting only, if nothing moderates the effect."""
        return self.averaged(partial(self._draws, effect), self.with_columns(settings))

    def with_columns(self, settings: Settings) -> Settings:
        """A product of variables of level 2 can predict a slope."""
        known = [name for name in self.products if set(main_parts(self.products, name)) <= settings.keys()]
        return {name: self.value(name, settings) for name in (*settings, *known)}

    def _draws(self, effect: Effect, settings: Settings) -> Array:
        if effect.route:
            return np.asarray(prod(self._slope(arrow, settings) for arrow in pairwise(effect.route)))
        direct = self._slope((self.x, self.y), settings)
        if self.has_loop:
            slopes, (start, end) = self.matrices(settings), map(self.variables.index, (self.x, self.y))
            total = np.linalg.inv(np.eye(len(self.variables)) - slopes)[..., end, start]
            return np.asarray(total if effect.kind == "total" else total - direct)
        totals: dict[str, Any] = {self.x: 1.0}
        for name in self.variables[1:]:
            arrows = (arrow for arrow in self.arrows if arrow[1] == name and arrow != (self.x, self.y))
            totals[name] = sum(totals[arrow[0]] * self._slope(arrow, settings) for arrow in arrows)
        return np.asarray(totals[self.y] + direct if effect.kind == "total" else totals[self.y])

    def matrices(self, settings: Settings) -> Array:
        """The slopes among `variables`, over draw, setting, effect and cause."""
        slopes, size = {arrow: self._slope(arrow, settings) for arrow in self.arrows}, len(self.variables)
        matrices = np.zeros((*np.broadcast_shapes(*(slope.shape for slope in slopes.values())), size, size))
        for (cause, effect), slope in slopes.items():
            matrices[..., self.variables.index(effect), self.variables.index(cause)] = slope
        return matrices

    def _slope(self, arrow: Arrow, settings: Settings) -> Any:
        rows = self.arrows.get(arrow, ())
        return sum(self.coefficient(i, settings) * self._derivative(name, arrow[0], settings) for i, name in rows)

    def coefficient(self, position: int, settings: Settings) -> Array:
        """The draws of a row, or the value that its random slope has in `settings`."""
        return np.asarray(settings.get(self._slope_names.get(position, ""), self.fitted.values[:, [position]]))

    def value(self, name: str, settings: Settings) -> Any:
        """Of a variable or a product."""
        if name not in self.products:
            return settings[name]
        terms = self.products[name].items()
        return sum(weight * prod(self.value(part, settings) for part in term) for term, weight in terms)

    def _derivative(self, name: str, variable: str, settings: Settings) -> Any:
        if name not in self.products:
            return 1.0
        return sum(
            weight
            * self._derivative(part, variable, settings)
            * prod(self.value(other, settings) for other in (*term[:place], *term[place + 1 :]))
            for term, weight in self.products[name].items()
            for place, part in enumerate(term)
            if variable in main_parts(self.products, part)
        )
