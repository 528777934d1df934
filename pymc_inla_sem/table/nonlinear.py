"""The terms that make a model nonlinear in its factors: products with a factor, and random slopes."""

from collections.abc import Mapping, Sequence

from pymc_inla_sem.errors import SemError, listing
from pymc_inla_sem.syntax.statements import Modifier
from pymc_inla_sem.table.options import Options
from pymc_inla_sem.table.rows import Block, Row, Table, product_parts


def slope_names(rows: Sequence[Row]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(row.modifier.rv for row in rows if row.modifier.rv))


def slope_rows(table: Table, group: int) -> dict[str, list[Row]]:
    """For each random slope of a group, the regressions of level 1 that have it."""
    rows = [row for _, row in table.rows_of(table.block(group, 1))]
    return {name: [row for row in rows if row.modifier.rv == name] for name in slope_names(rows)}


def reached(rows: Sequence[Row], name: str) -> list[str]:
    """A variable, and all that these rows lead to from it, also through a product of which it is a member."""
    arrows, found = [row for row in rows if row.is_arrow], [name]
    for source in found:
        effects = (row.effect for row in arrows if source in (row.cause, *product_parts(row.cause)))
        found += [effect for effect in dict.fromkeys(effects) if effect not in found]
    return found


def check_terms(blocks: Sequence[Block], written: Mapping[tuple[int, int], Sequence[Row]], options: Options) -> None:
    """Refuse such terms where they have no meaning, or where we have no likelihood for them."""
    for block in blocks:
        rows, siblings = written[block.group, block.level], [other for other in blocks if other.group == block.group]
        factors = {name for other in siblings for name in other.latent}
        for row in rows:
            if row.modifier.rv:
                _check_slope(row, siblings)
            for name in (name for name in (row.lhs, row.rhs) if factors.intersection(product_parts(name))):
                _check_product(name, row, rows, len(siblings))
            if row.modifier.rv or row.rhs in block.products:
                _check_company(row, blocks, options)
                _check_recursive(row, rows)


def _check_slope(row: Row, blocks: Sequence[Block]) -> None:
    name, term = row.modifier.rv, f'rv("{row.modifier.rv}") on {row.name}'
    if len(blocks) < 2:
        raise SemError(
            f"{term} is a random slope, which needs two levels. Put it below 'level: 1', add a 'level: 2' block "
            f"such as '{row.lhs} ~~ {name}', and pass cluster='column name'."
        )
    if row.op != "~" or row.level != 1:
        raise SemError(f'{term} is out of place: only a regression at level 1, as in y ~ rv("s")*x, can be random.')
    if row.modifier != Modifier(rv=name):
        raise SemError(
            f"{term} makes the slope a variable of level 2, so this row takes no value, label or prior. "
            f"Put those on the slope's mean at level 2, as in '{name} ~ b*1'."
        )
    if name in blocks[0].variables:
        raise SemError(f"{term} uses the name of a variable of level 1. Give the slope a name of its own.")


def _check_product(name: str, row: Row, rows: Sequence[Row], levels: int) -> None:
    if levels > 1:
        raise SemError(
            f"{name} is a product with a factor, which a model of two levels cannot have. For an effect that depends "
            'on the cluster, write a random slope, y ~ rv("s")*x, and predict s at level 2. Or fit one level, '
            "with cluster= for robust intervals."
        )
    if row.op != "~" or name == row.lhs:
        raise SemError(
            f"{name} is a product with a factor, so it can only be a predictor, as in 'y ~ {name}'. Its mean, variance "
            f"and covariances follow from its members. Remove {row.name}."
        )
    same = [
        r.rhs for r in rows if (r.lhs, r.op) == (row.lhs, "~") and sorted(r.rhs.split(":")) == sorted(name.split(":"))
    ]
    if len(same) > 1:
        raise SemError(f"{row.lhs!r} is regressed on the same product twice, as {listing(same)}. Keep one.")


def _check_company(row: Row, blocks: Sequence[Block], options: Options) -> None:
    term = f"The random slope of {row.name}" if row.modifier.rv else f"The product {row.rhs}"
    if options.ordered:
        raise SemError(
            f"{term} needs continuous indicators, but {listing(options.ordered)} are ordinal. Items with five or more "  # type: ignore[arg-type]
            "categories that are not lopsided can be fitted as continuous: pass their numbers, with ordered=False."
        )
    if any(block.exploratory for block in blocks):
        raise SemError(f"{term} cannot be fitted beside exploratory factors. Say which items load on each factor.")
    if options.aux:
        raise SemError(f"{term} cannot be fitted with aux=. Make those variables outcomes in the model, or drop aux=.")


def _check_recursive(term: Row, rows: Sequence[Row]) -> None:
    """In a loop the density would need a Jacobian, and a product can leave the equations with no solution."""
    after = reached([row for row in rows if row.modifier.value != 0], term.effect)
    if looped := [name for name in product_parts(term.cause) or [term.cause] if name in after]:
        raise SemError(
            f"{term.name} is in a feedback loop, since {term.effect!r} leads back to {looped[0]!r}. A product with a "
            "factor, or a random slope, needs a model without such a loop. Remove one of its paths."
        )
