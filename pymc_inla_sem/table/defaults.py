"""lavaan's defaults for one block: which rows are added, and which are fixed."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, combinations_with_replacement

from pymc_inla_sem.syntax.statements import FREE
from pymc_inla_sem.table.blocks import Roles
from pymc_inla_sem.table.options import Options
from pymc_inla_sem.table.rows import Block, Row


@dataclass(frozen=True)
class Defaults:
    """The rules in force in one block."""

    block: Block
    roles: Roles
    options: Options
    meanstructure: bool
    split: frozenset[str]  # observed variables named at both levels
    follows_first_group: bool  # a later group that shares the first group's syntax
    threshold_counts: Mapping[str, int]  # of each ordinal variable

    def complete(self, written: Sequence[Row]) -> list[Row]:
        """The written rows and the automatic ones, each marked as fixed or not."""
        rows = {row.key: row for row in written}
        for lhs, op, rhs in self._automatic():
            exo = lhs in self.block.fixed
            row = Row(lhs, op, rhs, self.block.group, self.block.level, exo=exo)
            rows.setdefault(row.key, row)
        return [row.settled(self._value(row)) for row in rows.values()]

    def _automatic(self) -> Iterator[tuple[str, str, str]]:
        roles, options = self.roles, self.options
        for name in self.block.ordinal:
            yield from ((name, "|", f"t{number + 1}") for number in range(self.threshold_counts[name]))
        variables = self.block.observed + self.block.latent
        variances = [name for name in variables if name not in roles.covariates]
        pairs = [(name, name) for name in variances]
        pairs += combinations(roles.exogenous_factors, 2) if options.auto_cov_lv_x else []
        pairs += [pair for factors in self.block.exploratory for pair in combinations(factors, 2)]
        pairs += combinations(roles.terminal_outcomes, 2) if options.auto_cov_y else []
        pairs += combinations_with_replacement(roles.covariates, 2)
        yield from ((lhs, "~~", rhs) for lhs, rhs in pairs)
        if self.meanstructure:
            yield from ((name, "~1", "") for name in variables)

    def _value(self, row: Row) -> float | None:
        stated = row.modifier.value
        if stated is not None:
            return None if stated == FREE else float(stated)
        if row.exo:
            return float("nan")  # until the data are known
        if row.op in ("~", "|") or (row.kind != "covariance" and row.op != "=~" and row.lhs in self.roles.slopes):
            return 0.0 if row.modifier.rv else None
        default: float | None = getattr(self, f"_{row.kind}")(row)
        # As in lavaan, start() on a row that is fixed by default changes the value it is fixed to.
        return row.modifier.start if default is not None and row.modifier.start is not None else default

    def _loading(self, row: Row) -> float | None:
        options = self.options
        has_marker = options.auto_fix_first and not options.std_lv and "loadings" not in options.effect_coding
        return 1.0 if has_marker and not row.modifier.efa and self.roles.indicators[row.lhs][0] == row.rhs else None

    def _variance(self, row: Row) -> float | None:
        if any(row.lhs in factors for factors in self.block.exploratory):
            return None if self._inherits("loadings", unless="lv.variances") else 1.0
        if self.options.std_lv and row.lhs in self.roles.latent:
            freed = not row.written and self._inherits("loadings", unless="lv.variances")
            return None if freed else 1.0
        if row.written:
            return None
        if row.lhs in self.threshold_counts:  # it takes two tied thresholds to give a scale
            freed = self.threshold_counts[row.lhs] > 1 and self._inherits_thresholds(row, unless="residuals")
            return None if freed else 1.0
        is_exact = self.options.auto_fix_single and row.lhs in self._lone_indicators
        return None if self.options.auto_var and not is_exact else 0.0

    def _covariance(self, row: Row) -> float | None:
        roles, options, pair = self.roles, self.options, {row.lhs, row.rhs}
        if any(pair <= set(factors) for factors in self.block.exploratory):
            is_zero = options.wanted_rotation.orthogonal and not self._inherits("loadings", unless="lv.covariances")
            return 0.0 if is_zero else None
        if row.written or not pair <= set(roles.latent):
            return None
        exogenous = pair <= set(roles.exogenous_factors)
        is_zero = options.orthogonal or (options.orthogonal_x if exogenous else options.orthogonal_y)
        return 0.0 if is_zero else None

    def _intercept(self, row: Row) -> float | None:
        if row.written:
            return None
        if row.lhs in self.threshold_counts:  # free latent means, as in a growth model, leave no room for it
            freed = not self.options.int_lv_free and self._inherits_thresholds(row, unless="intercepts")
            return None if freed else 0.0
        if row.lhs not in self.roles.latent:
            belongs_to_level_2 = row.level == 1 and row.lhs in self.split
            return None if self.options.int_ov_free and not belongs_to_level_2 else 0.0
        carries_means = row.level == 2 or self.split.isdisjoint(self.roles.indicators[row.lhs])
        freed = carries_means and self._inherits("intercepts", unless="means")
        return None if self.options.int_lv_free or freed else 0.0

    def _inherits(self, tied: str, unless: str) -> bool:
        """Whether ties to the first group already give the factors of this one a scale, or an origin."""
        equal = self.options.group_equal + self.options.wiggle
        return self.follows_first_group and tied in equal and unless not in equal

    def _inherits_thresholds(self, row: Row, unless: str) -> bool:
        """The same for an ordinal variable, whose tied thresholds do it (Wu and Estabrook 2016)."""
        is_exempt = any(name.replace(" ", "") == f"{row.lhs}{row.op}{row.rhs}" for name in self.options.group_partial)
        return self._inherits("thresholds", unless="" if is_exempt else unless)

    @cached_property
    def _lone_indicators(self) -> set[str]:
        lists = self.roles.indicators
        uses = Counter(name for names in lists.values() for name in names)
        lone = [names[0] for factor, names in lists.items() if len(names) == 1 and names[0] != factor]
        return {name for name in lone if uses[name] == 1}
