"""Which variables are ordinal, and what the table asks of them and of their thresholds."""

from collections.abc import Collection, Mapping, Sequence

from pymc_inla_sem.errors import SemError, listing
from pymc_inla_sem.findings import warn
from pymc_inla_sem.runtime import limits
from pymc_inla_sem.syntax.statements import Statements
from pymc_inla_sem.table.blocks import find_roles
from pymc_inla_sem.table.options import Options
from pymc_inla_sem.table.rows import Block, product_parts


def find_ordinal(statements: Statements, options: Options, categoricals: Collection[str] = ()) -> tuple[str, ...]:
    """Those named in `ordered=` or in a `|` line, and the outcomes among the data's ordered `categoricals`."""
    with_thresholds = [formula for formula in statements.formulas if formula.op == "|"]
    if not (options.ordered or with_thresholds or categoricals):
        return ()
    roles = find_roles(statements.formulas)
    fixed = set(roles.covariates if options.fixed_x is not False else ())
    for formula in (formula for formula in with_thresholds if formula.lhs in roles.latent):
        raise formula.lhs_place.error(f"{formula.lhs!r} is a factor, and only observed variables have thresholds.")
    if isinstance(options.ordered, bool):
        named = {name for name in roles.observed if not product_parts(name)} - fixed
    else:
        named = set(options.ordered)
    if factors := [name for name in roles.latent if name in named]:
        raise SemError(f"ordered= names the factor {listing(factors)}. Name its ordinal indicators instead.")
    if numeric := [name for name in roles.covariates if name in named & fixed]:
        warn(
            "ordinal_covariate",
            f"ordered= names the covariate {listing(numeric)}. The model conditions on covariates, so as in lavaan "
            "its values are used as numbers. With more than two categories, consider dummy columns.",
        )
    chosen = named - fixed | {formula.lhs for formula in with_thresholds} | set(categoricals) - set(roles.covariates)
    return tuple(name for name in roles.observed if name in chosen)


def check_ordinal(blocks: Sequence[Block], ordinal: Collection[str]) -> None:
    """Refuse the places where an ordinal variable cannot stand."""
    if blocks[-1].level > 1:
        raise SemError(
            f"Ordinal variables ({listing(ordinal)}) are not supported in models with two levels. Give them as "
            "numbers and without ordered=, which treats them as continuous and understates the loadings of items "
            "with few categories. Or drop the 'level:' lines, for one model whose intervals allow for the clusters."
        )
    for block in blocks:
        limits.require_within(len(block.ordinal), limits.ORDINAL_VARIABLES, "ordinal variables")
        if both := [name for name in block.fixed if name in ordinal]:
            raise SemError(
                f"{both[0]!r} is an ordinal outcome in one group, but a fixed covariate in group {block.group}. "
                f"Add the line '{both[0]} | t1' to that group's block."
            )
        for name in (name for name in block.observed if product_parts(name)):
            if parts := [part for part in (*product_parts(name), name) if part in ordinal]:
                raise SemError(
                    f"The product {name} involves the ordinal variable {parts[0]!r}, whose underlying response is "
                    "not observed. Add the product of the category numbers to the data as a column, or use groups."
                )


def check_thresholds(statements: Statements, categories: Mapping[str, Sequence[object]]) -> None:
    """Refuse a threshold that has no pair of categories to separate."""
    for formula in (formula for formula in statements.formulas if formula.op == "|"):
        found = categories[formula.lhs]
        if int(formula.rhs[1:]) >= len(found):
            raise formula.place.error(
                f"{formula.lhs!r} has {len(found)} categories in the rows used ({listing(found)}), so its last "
                f"threshold is t{len(found) - 1}, not {formula.rhs}. If the scale has a category that nobody chose, "
                "declare them all, as in pd.Categorical(column, [1, 2, 3, 4, 5], ordered=True). Leaving out a "
                "threshold is right only if the highest category is the one that is absent."
            )
