"""From statements to the parameter table."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from graphlib import CycleError, TopologicalSorter

from pymc_inla_sem.errors import SemError, listing, suggestion
from pymc_inla_sem.findings import warn
from pymc_inla_sem.runtime import limits
from pymc_inla_sem.syntax.statements import Definition, Modifier, Statements
from pymc_inla_sem.table.blocks import Roles, find_roles, written_rows
from pymc_inla_sem.table.defaults import Defaults
from pymc_inla_sem.table.exploratory import exploratory_sets
from pymc_inla_sem.table.nonlinear import check_terms, slope_names
from pymc_inla_sem.table.options import Options
from pymc_inla_sem.table.ordinal import check_ordinal, check_thresholds
from pymc_inla_sem.table.rows import Block, Row, Table
from pymc_inla_sem.table.ties import equality_classes, tie_rows


@dataclass(frozen=True, eq=False)
class Outline:
    """What the syntax and the options settle before the rows are read, and so before categories are counted."""

    statements: Statements
    options: Options
    written: dict[tuple[int, int], list[Row]]
    roles: dict[tuple[int, int], Roles]
    blocks: tuple[Block, ...]

    @property
    def empty_table(self) -> Table:
        """The blocks alone, which is all that reading the data needs."""
        return Table((), self.blocks, False, (), (), (), ())


def outline_model(statements: Statements, options: Options, group_labels: Sequence[str]) -> Outline:
    """`options.ordered` must list all the ordinal variables."""
    _check_group_options(options, group_labels)
    if statements.formulas[0].group is None:
        limits.require_within(len(statements.formulas) * len(group_labels), limits.TABLE_ROWS, "terms in all groups")
    written = written_rows(statements.formulas, group_labels, has_clusters=options.cluster is not None)
    roles = {
        (g, level): find_roles(rows, slope_names(written[g, 1]) * (level - 1)) for (g, level), rows in written.items()
    }
    _check_size(list(roles.values()))
    paths = sum(row.op == "~" and row.modifier == Modifier() for row in written[1, 1])
    limits.require_within(paths, limits.PARAMETERS, "free parameters, or more")  # before any data are read
    fixed_x = _conditions_on_covariates(roles, options)
    assert not isinstance(options.ordered, bool)
    blocks = []
    for (group, level), found in roles.items():
        fixed, ordinal = found.covariates if fixed_x else (), tuple(n for n in found.observed if n in options.ordered)
        sets = exploratory_sets(written[group, level], options)
        block = Block(group, level, found.observed, found.latent, found.covariates, fixed, ordinal, sets)
        blocks.append(replace(block, products=found.products, slopes=found.slopes))
    check_terms(blocks, written, options)
    if options.ordered:
        check_ordinal(blocks, options.ordered)
    return Outline(statements, options, written, roles, tuple(blocks))


def complete_table(outline: Outline, has_means: bool, categories: Mapping[str, Sequence[object]]) -> Table:
    """lavaan's table. `has_means` says that the input asks for a mean structure."""
    statements, options = outline.statements, outline.options
    check_thresholds(statements, categories)
    counts = {name: len(found) - 1 for name, found in categories.items()}
    meanstructure = bool(counts) or _has_meanstructure(outline, has_means)
    shared_syntax = statements.formulas[0].group is None
    rows: list[Row] = []
    sums = []
    for block in outline.blocks:
        position, split = (block.group, block.level), _split_variables(outline.roles, block.group)
        follows = shared_syntax and block.group > 1
        rules = Defaults(block, outline.roles[position], options, meanstructure, split, follows, counts)
        first = len(rows)
        rows += rules.complete(outline.written[position])
        sums += list(_effect_coding(rows, first, rules))
    rows, wiggles = tie_rows(rows, outline.blocks, options)
    _check_rows(rows)
    definitions = _ordered_definitions(statements, {row.label for row in rows})
    return Table(
        tuple(rows), outline.blocks, meanstructure, definitions, statements.constraints, tuple(sums), tuple(wiggles)
    )


def warn_of_tying_labels(outline: Outline, table: Table) -> None:
    """A single label ties its parameter across the groups, which is easily overlooked."""
    options, formulas = outline.options, outline.statements.formulas
    if table.groups < 2 or formulas[0].group is not None:
        return
    single = {parts[0].label for f in formulas for parts in f.modifiers if len(parts) == 1} - {None, *options.wiggle}
    if not single:
        return
    equal = options.group_equal + options.wiggle
    classes = zip(table.rows, equality_classes(table.rows, table.blocks, options), strict=True)
    tied = [row.label for row, cls in classes if row.label in single and row.free and cls not in equal]
    if labels := list(dict.fromkeys(tied)):
        label, numbers = labels[0], range(1, min(table.groups, 4) + 1)
        more = ", ..." * (table.groups > 4)
        warn(
            "label_ties_groups",
            f"A single label ({listing(labels)}) makes its parameter equal in all groups, as in lavaan. To let it "
            f"differ, write c({', '.join(f'{label}_{number}' for number in numbers)}{more}); to say that you mean it, "
            f"c({', '.join(label for _ in numbers)}{more}).",
        )


def _check_group_options(options: Options, group_labels: Sequence[str]) -> None:
    for name in ("group_equal", "group_partial", "wiggle"):
        if getattr(options, name) and len(group_labels) < 2:
            raise SemError(f"{name}= needs two or more groups. Pass group='column name', or leave it out.")


def _check_size(roles: list[Roles]) -> None:
    """Refuse an oversized model before its covariances, which grow with the square, are written out."""
    for found in roles:
        limits.require_within(len(found.observed + found.latent), limits.VARIABLES, "variables")
    covarying = [len(s) for r in roles for s in (r.covariates, r.exogenous_factors, r.terminal_outcomes)]
    count = sum(size * (size - 1) // 2 for size in covarying) + sum(len(r.observed) for r in roles)
    limits.require_within(count, limits.TABLE_ROWS, "variances and covariances")


def _split_variables(roles: dict[tuple[int, int], Roles], group: int) -> frozenset[str]:
    if (group, 2) not in roles:
        return frozenset()
    return frozenset(roles[group, 1].observed) & frozenset(roles[group, 2].observed)


def _conditions_on_covariates(roles: dict[tuple[int, int], Roles], options: Options) -> bool:
    """A covariate named at both levels has two latent parts, and one cannot condition on what is latent."""
    split = {group: _split_variables(roles, group) for group, _ in roles}
    both = sorted({name for (group, _), found in roles.items() for name in split[group] & set(found.covariates)})
    if not both or options.fixed_x is False:
        return options.fixed_x is not False
    cause = f"A covariate named at both levels ({listing(both)}) is split into latent parts, so it cannot be fixed."
    remedy = "Pass fixed_x=False, or give its cluster means and the deviations from them as two columns."
    if options.fixed_x:
        raise SemError(f"{cause} {remedy}")
    warn(
        "covariate_at_both_levels",
        f"{cause} All covariates are treated as random, with free means and covariances. {remedy}",
    )
    return False


def _has_meanstructure(outline: Outline, has_means: bool) -> bool:
    statements, options = outline.statements, outline.options
    needs = {
        "an intercept ('~ 1') in the syntax": any(formula.op == "~1" for formula in statements.formulas),
        f"missing={options.missing!r}": options.missing != "listwise",
        "a product with a factor": any(block.products for block in outline.blocks),
        "cluster=": outline.blocks[-1].level > 1,
        "equal intercepts or means": bool({"intercepts", "means"} & {*options.group_equal, *options.wiggle}),
    }
    reasons = [reason for reason, holds in needs.items() if holds]
    if options.meanstructure is False and reasons:
        raise SemError(f"meanstructure=False contradicts {reasons[0]}, which needs the means. Remove one.")
    return bool(reasons) or has_means if options.meanstructure is None else options.meanstructure


def _effect_coding(rows: list[Row], first: int, rules: Defaults) -> Iterator[tuple[tuple[int, ...], float]]:
    """The sums that effect coding imposes on the block that starts at `first`; frees its factor means."""
    if not rules.options.effect_coding:
        return
    positions = {(row.lhs, row.op, row.rhs): first + i for i, row in enumerate(rows[first:])}
    equal = rules.options.group_equal + rules.options.wiggle if rules.block.group > 1 else ()
    coded = set(rules.options.effect_coding) - set(equal)
    for factor, indicators in rules.roles.indicators.items():
        loadings = tuple(positions[factor, "=~", name] for name in indicators)
        if "loadings" in coded and all(rows[i].value is None for i in loadings):
            yield loadings, float(len(loadings))
    for factor, indicators in rules.roles.indicators.items() if rules.meanstructure else ():
        intercepts = tuple(positions[name, "~1", ""] for name in indicators)
        mean = positions[factor, "~1", ""]
        if "intercepts" in coded and all(rows[i].value is None for i in intercepts):
            rows[mean] = rows[mean] if rows[mean].written else replace(rows[mean], value=None)
            yield intercepts, 0.0


def _check_rows(rows: Sequence[Row]) -> None:
    limits.require_within(max(row.free for row in rows), limits.PARAMETERS, "free parameters")
    for row in rows:
        if row.kind == "variance" and row.value is not None and row.value < 0:
            raise SemError(f"{row.name} is fixed to {row.value:g}, but a variance cannot be negative.")


def _ordered_definitions(statements: Statements, labels: set[str]) -> tuple[Definition, ...]:
    """The definitions as written, but each after those it uses. Checks the labels in constraints too."""
    definitions: dict[str, Definition] = {}
    for definition in statements.definitions:
        if definition.name in labels or definitions.setdefault(definition.name, definition) is not definition:
            raise definition.place.error(f"The name {definition.name!r} is already in use. Choose another.")
    known = labels | definitions.keys()
    sides = [side for constraint in statements.constraints for side in (constraint.left, constraint.right)]
    for expression in [definition.expression for definition in definitions.values()] + sides:
        for name in expression.names():
            if name.value not in known and name.value != "pi":
                hint = suggestion(name.value, known) or " Label one yourself, as in 'y ~ b*x'."
                raise name.place.error(f"No parameter carries the label {name.value!r}.{hint}")

    uses = {n: [u.value for u in d.expression.names() if u.value in definitions] for n, d in definitions.items()}
    written = {name: position for position, name in enumerate(definitions)}
    if all(written[used] < written[name] for name in uses for used in uses[name]):
        return tuple(definitions.values())
    try:
        return tuple(definitions[name] for name in TopologicalSorter(uses).static_order())
    except CycleError as error:
        circle = error.args[1]
        raise definitions[circle[0]].place.error(
            f"These definitions depend on themselves: {listing(circle[1:])}."
        ) from None
