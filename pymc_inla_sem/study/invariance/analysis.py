"""`invariance`: the whole ladder of measurement invariance, across groups or waves."""

import inspect
import re
import textwrap
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_inla_sem.compat.stacks import InferenceResult
from pymc_inla_sem.data.frames import as_frame, known_names
from pymc_inla_sem.errors import SemError, listing, suggestion
from pymc_inla_sem.findings import collected_warnings, texts
from pymc_inla_sem.fit.fitting import fit_inla_sem
from pymc_inla_sem.fit.keywords import generator
from pymc_inla_sem.runtime.overheads import paused_collection
from pymc_inla_sem.runtime.progress import progress_bar
from pymc_inla_sem.runtime.threads import single_threaded_blas
from pymc_inla_sem.specification.calls import describe
from pymc_inla_sem.specification.description import Sem, revised
from pymc_inla_sem.specification.names import variable_names
from pymc_inla_sem.study.invariance.ladder import Ladder
from pymc_inla_sem.study.invariance.steps import Step
from pymc_inla_sem.study.invariance.tables import mean_table, step_table, strain_table
from pymc_inla_sem.study.invariance.verdicts import conclusions, verdict
from pymc_inla_sem.study.invariance.writing import WAVE, Template, read_template

_OF_THE_FIT = {*inspect.signature(fit_inla_sem).parameters, "tune", "cores", "target_accept"} - {"model", "var_names"}
_REFUSED = {
    "group_equal": "Each step sets that itself.",
    "group_partial": "Pass those names as partial=.",
    "wiggle": "For approximate invariance, pass it to cfa() with group_equal=.",
    "wiggle_sd": "The prior on the differences is set by difference_sd=.",
    "effect_coding": "The tests do not depend on how the factors are scaled. Use markers, or std_lv=True.",
    "std_ov": "It would remove the differences in means and spreads that the ladder tests.",
}
_WIDTH = 110


class _Fits(Mapping[str, InferenceResult]):
    """By step. A fit that the table did not need is made when it is first asked for."""

    def __init__(self, steps: Mapping[str, Step]) -> None:
        self._steps = steps

    def __getitem__(self, name: str) -> InferenceResult:
        return self._steps[name].fit

    def __contains__(self, name: object) -> bool:
        return name in self._steps

    def __iter__(self) -> Iterator[str]:
        return iter(self._steps)

    def __len__(self) -> int:
        return len(self._steps)

    def __repr__(self) -> str:
        return f"<fits of the steps {listing(self)}>"


@dataclass(frozen=True, eq=False, repr=False)
class Invariance:
    """What `invariance` returns."""

    table: pd.DataFrame
    fits: Mapping[str, InferenceResult]
    syntax: dict[str, str]
    strains: pd.DataFrame
    means: pd.DataFrame
    conclusions: tuple[str, ...]

    def __repr__(self) -> str:
        names, table = list(self.table), self.table.reset_index()
        first, changes = names.index("chisq_diff"), table.drop(columns="elpd_loo")[1:]
        parts = [_shown(table, ["step", *names[:first]]), _shown(changes, ["step", *changes.columns[first + 1 :]])]
        parts += [textwrap.fill(text, _WIDTH) for text in self.conclusions]
        if len(self.means):
            is_safe = "fails" not in self.table["verdict"][:"scalar"].values
            title = "Latent means less those of the first group or wave, from the scalar step"
            caveat = "" if is_safe else ". Its ties do not hold, so these may be biased"
            shown = [str(name) for name, column in self.means.items() if name != "median" and column.iloc[0] != ""]
            parts.append(f"{textwrap.fill(title + caveat, _WIDTH)}:\n{_shown(self.means, shown)}")
        return "\n\n".join([*parts, *(textwrap.fill(f"Note: {text}", _WIDTH) for text in self.table.attrs["notes"])])


def _shown(table: pd.DataFrame, names: list[str]) -> str:
    """These columns as text, with nothing in the place of NaN."""
    columns: list[list[str]] = []
    for name in names:
        digits = 0 if re.match("npar|df", name) else 3 if re.search("rmsea|cfi|pvalue", name) else 2
        cells = [name, *(v if isinstance(v, str) else f"{v:.{digits}f}".replace("nan", "") for v in table[name])]
        align = str.rjust if columns else str.ljust
        columns.append([align(cell, max(map(len, cells))) for cell in cells])
    return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))


def invariance(
    syntax: str,
    data: Any = None,
    *,
    group: str | None = None,
    waves: Iterable[Any] | None = None,
    partial: Iterable[str] | str | None = None,
    difference_sd: float = 0.2,
    **options: Any,
) -> Invariance:
    """Test whether items measure the same thing in several groups, at several waves, or both.

    The steps are `configural`; `thresholds`, if there are ordinal items; `metric`, with equal loadings; `scalar`, with
    equal intercepts; and `strict`, with equal residual variances. Each keeps the ties of those before it.

    Parameters
    ----------
    syntax : str
        The factor model of one group at one wave, with no ties.
    data : DataFrame, dict of arrays, or path
        As for `cfa`, with one row for each person.
    group : str, optional
        The column of the groups. The first is the reference, and `group_label=` sets their order.
    waves : sequence, optional
        Each `{t}` in the syntax stands for each of these in turn, as in `"mood{t} =~ sad_{t} + tense_{t}"`. The
        residuals of an item covary over the waves.
    partial : sequence of str, optional
        Parameters that no step ties, such as `"f=~y"`, `"y~1"`, `"y|t1"` or `"y~~y"`, with `{t}` kept.
    difference_sd : float, default 0.2
        The SD of the normal prior on differences, against which the Bayes factors weigh the ties. At even odds, all
        of a step's parameters differ with this SD, or one alone in one group or wave with twice this. It is in SDs
        of the item for an intercept or a threshold, standardised for a loading, and a log ratio for a residual SD.
    **options
        Those of `cfa`, such as `ordered` (which may hold `{t}`), `missing` and `estimator`; and those of
        `fit_inla_sem`, such as `draws` and `random_seed`. The priors are `"moderate"` unless you pass `priors` or
        `scale_priors`; a dict of priors starts from that set.

    Returns
    -------
    Invariance
        It prints as its table, followed by the conclusions and the latent means.

        - `table`, a DataFrame by step. Columns that end in `_diff`, and `log_bayes_factor`, are against the step
          before; a positive `log_bayes_factor` or `elpd_diff` favours the ties. `verdict` is `"holds"` for a log
          Bayes factor above 0, `"fails"` below -1, and else `"unclear"`. `attrs["notes"]` holds any caveat.
        - `fits` and `syntax`, by step. Some fits are made only when you first ask for them.
        - `strains`, a DataFrame of each step's ties, the most strained first: `step parameter group wave mi epc_std`.
        - `means`, a DataFrame of the differences in latent means from the first group and wave, with `d`, which is
          the difference over the factor's pooled SD, and its 95% interval.
        - `conclusions`, the paragraphs of text.

    Raises
    ------
    SemError
        If a name is unknown, a wave is missing, or the syntax or an option already makes ties of its own.
    """
    if not (isinstance(difference_sd, Real) and 0 < difference_sd < np.inf):
        raise SemError(f"difference_sd must be a positive number, such as 0.2, not {difference_sd!r}.")
    is_listed = isinstance(partial, Iterable) and not isinstance(partial, str)
    freed = [] if partial is None else [str(name) for name in (partial if is_listed else [partial])]
    keywords = {name: options.pop(name) for name in _OF_THE_FIT & options.keys()}
    template = read_template(syntax, waves)
    priors, options = _model_options(template, options | {"group": group})
    show = bool(keywords.pop("progressbar", True)) and not keywords.get("quiet")
    with single_threaded_blas():
        with collected_warnings(raised=True), paused_collection():
            frame = None if data is None else _read(data, template, options)
            base = _checked(describe("cfa", template.text, frame, priors, options), template)
            ladder = Ladder(base, template, frame, freed)
            written = {name: ladder.syntax(name) for name in ladder.steps}
            models = {template.text: base}
            for text in (text for text in written.values() if text not in models):
                if base.sample.categories:  # only thresholds have a say in how the rows are read
                    models[text] = describe("cfa", text, frame, priors, options)
                else:
                    models[text] = revised(base, replace(base.call, syntax=text))
        steps = _steps(ladder, written, models, keywords)
        _climb(steps, show)
        table, notes = step_table(ladder, list(steps.values()), float(difference_sd))
        strains, means = strain_table(ladder, list(steps.values())), mean_table(ladder, steps["scalar"])
    table["verdict"] = [verdict(line) for line in table.to_dict("records")]
    table.attrs["notes"] = texts([*notes, *(f for f in steps["scalar"].sem.findings if f.code == "empty_category")])
    return Invariance(table, _Fits(steps), written, strains, means, tuple(conclusions(table, strains, freed)))


def _model_options(template: Template, given: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The priors, and the other arguments of `cfa`."""
    options = {name.replace(".", "_"): value for name, value in given.items() if value is not None}
    for name in (name for name in _REFUSED if options.get(name, False) is not False):
        raise SemError(f"invariance() does not take {name}=. {_REFUSED[name]}")
    if any(formula.group or formula.level for formula in template.statements.formulas):
        raise SemError(
            "invariance() takes one model for all groups, with no 'group:' or 'level:' lines. With cluster= alone, the "
            "tests allow for the clusters. For two levels, fit each step with cfa() and pass the fits to compare()."
        )
    if re.search(r"\befa\s*\(", re.sub("#.*", "", template.text)):
        raise SemError("invariance() needs a confirmatory model. Write each factor with its own items, without efa().")
    if template.waves and isinstance(ordered := options.get("ordered"), Iterable):
        names = [ordered] if isinstance(ordered, str) else ordered
        options["ordered"] = list({str(name).replace(WAVE, wave): 0 for name in names for wave in template.waves})
    if template.waves and options.setdefault("meanstructure", True) is False:
        raise SemError("The scalar step needs the means. Leave out meanstructure=False.")
    priors = options.pop("priors", {})
    if isinstance(priors, Mapping) and "scale_priors" not in options:
        priors = {"default": "moderate", **priors}
    return priors, options


def _read(data: Any, template: Template, options: Mapping[str, Any]) -> pd.DataFrame:
    """A file is read once, for all steps."""
    names = variable_names(template.statements)
    further = [value for name in ("sampling_weights", "aux") for value in np.ravel(options.get(name, ())).tolist()]
    labels = [value for name in ("group", "cluster") if isinstance(value := options.get(name), str)]
    frame = as_frame(data, (*names, *further), labels)
    known = {*known_names(frame), *(formula.lhs for formula in template.statements.formulas if formula.op == "=~")}
    for wave in template.waves:
        if absent := [n for n, (_, own) in template.roles.items() if own == wave and ":" not in n and n not in known]:
            hint = suggestion(absent[0], known_names(frame)) if len(absent) == 1 else ""
            raise SemError(
                f"The data lack {listing(absent)} of wave {wave}.{hint} "
                "Each item needs a column for each wave. Correct the name, or leave the wave out of waves= or the item "
                "out of the syntax. If the waves are rows, make them columns with pandas' pivot()."
            )
    return frame


def _checked(base: Sem, template: Template) -> Sem:
    if base.table.groups < 2 and not template.waves:
        raise SemError("There is nothing to compare. Pass group='column name', or waves=[1, 2] with {t} in the syntax.")
    if not base.table.blocks[0].latent:
        raise SemError("The syntax has no factor, and so no measurement to test. Write one, as in 'f =~ y1 + y2 + y3'.")
    if not base.table.is_linear:
        raise SemError(
            "Invariance concerns the measurement. Leave the products of factors and any rv() out to test it."
        )
    if not base.table.meanstructure:
        raise SemError("The scalar step needs the means. Pass sample_mean= as well, and no meanstructure=False.")
    return base


def _steps(
    ladder: Ladder, written: Mapping[str, str], models: Mapping[str, Sem], keywords: Mapping[str, Any]
) -> dict[str, Step]:
    """Steps with the same syntax are one. Each has a seed of its own, so the order of the fits does not matter."""
    rng, made = generator(keywords.get("random_seed")), dict[str, Step]()
    for name, text in written.items():
        if text not in made:
            alike = [same for same in written if written[same] == text]
            ties = [tie for same in alike for tie in ladder.added(same) + ladder.watched(same)]
            rows = list({row.key: row for tie in ties for row in tie.rows}.values())
            seed = int(rng.integers(2**31))
            made[text] = Step(name, models[text], rows, {**keywords, "random_seed": seed, "quiet": True})
    return {name: made[text] for name, text in written.items()}


def _climb(steps: Mapping[str, Step], show: bool) -> None:
    """The scalar step comes first: the latent means need its draws, and the others can start from it."""
    scalar, *others = dict.fromkeys([steps["scalar"], *steps.values()])
    with progress_bar("Fitting the steps", len(others) + 1, show) as update:
        for step in (scalar, *others):
            if step is not scalar:
                step.climb_from(scalar)
            step.peak  # noqa: B018 (the slow part, done while the bar shows)
            update(advance=1)
