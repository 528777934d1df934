"""The usual table of an exploratory factor analysis: items by factors."""

import numpy as np

from pymc_inla_sem.analysis.estimates.exploratory import each_set, explained_variances
from pymc_inla_sem.analysis.estimates.standardization import standardize
from pymc_inla_sem.analysis.estimates.table import summarize
from pymc_inla_sem.analysis.fitted import Fitted
from pymc_inla_sem.reports.layout import Line, Listing, Paragraph, Section, as_text
from pymc_inla_sem.table.rows import Block


def loading_sections(fitted: Fitted, block: Block, ci_prob: float) -> list[Section]:
    """Nothing, unless the block has exploratory factors."""
    if not block.exploratory:
        return []
    standardized = fitted.stacked(lambda part: standardize(part.sem.likelihood, part.values, "all"))
    sections: list[Section] = []
    for one in (one for one in each_set(fitted) if one.block == block):
        figures = summarize(standardized[:, one.loadings.ravel()], ci_prob).reshape(4, *one.loadings.shape)
        marks, shares = np.where(figures[2] * figures[3] > 0, "*", " "), explained_variances(fitted, one, standardized)
        lines = [
            Line(f"    {item}", [*(as_text(mean) + mark for mean, mark in zip(*own, strict=True)), as_text(total)])
            for item, *own, total in zip(
                one.items, figures[0].tolist(), marks, shares.sum(axis=1).tolist(), strict=True
            )
        ]
        sums = np.append(shares.sum(axis=0), shares.sum())
        for title, values in (("Variance explained", sums), ("Share of variance", sums / len(shares))):
            *cells, total = map(as_text, values.tolist())
            lines.append(Line(f"  {title}", [*(f"{cell} " for cell in cells), total]))
        sections.append(Listing("Standardised Loadings", [*(f"{f} " for f in one.factors), "Communality"], lines, 0))
    rotation = fitted.sem.call.options.wanted_rotation.title
    return [
        *sections,
        Paragraph(f"Rotation: {rotation}. A star says that the {100 * ci_prob:.4g}% interval excludes 0."),
    ]
