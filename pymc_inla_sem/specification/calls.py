"""From the arguments of `sem` and its siblings to a checked `Sem`.

What is refused or warned of here concerns a new call. A saved fit is rebuilt by `description.py` alone.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

from pymc_inla_sem.data.frames import as_frame, column, known_names, warn_of_missing_codes
from pymc_inla_sem.data.request import require_columns
from pymc_inla_sem.errors import SemError, listing
from pymc_inla_sem.findings import collected_warnings
from pymc_inla_sem.sample.categories import find_categories, ordered_columns
from pymc_inla_sem.sample.labels import find_group_labels, small_groups_hint
from pymc_inla_sem.sample.matrices import refuse_matrix_as_data
from pymc_inla_sem.sample.rows import read_rows
from pymc_inla_sem.sample.selection import select_rows
from pymc_inla_sem.sample.summaries import SUMMARY_OPTIONS, Summary, read_summaries, with_group_labels
from pymc_inla_sem.specification.auxiliary import with_auxiliary
from pymc_inla_sem.specification.categories import with_named_categories
from pymc_inla_sem.specification.description import Call, Sem, from_sample, from_summaries
from pymc_inla_sem.specification.names import backtick_hint, check_names, check_ranges, variable_names
from pymc_inla_sem.specification.notes import warn_of_remote_causes
from pymc_inla_sem.specification.requests import Facts, settle, take_requests
from pymc_inla_sem.syntax.parser import parse
from pymc_inla_sem.syntax.statements import Statements
from pymc_inla_sem.table.build import complete_table, outline_model, warn_of_tying_labels
from pymc_inla_sem.table.options import Options, resolve_options
from pymc_inla_sem.table.ordinal import find_ordinal
from pymc_inla_sem.table.priors.assignment import is_moderate
from pymc_inla_sem.table.r_options import sift_options


def describe(function: str, syntax: Any, data: Any, priors: Any, given: Mapping[str, Any]) -> Sem:
    """Check a call to `sem` or one of its siblings, and work out the model."""
    with collected_warnings(raised=True) as warnings:
        sem = _described(function, syntax, data, priors, given)
    return replace(sem, call=replace(sem.call, findings=(*warnings, *sem.call.findings))) if warnings else sem


def _described(function: str, syntax: Any, data: Any, priors: Any, given: Mapping[str, Any]) -> Sem:
    applied, notes = sift_options(given)
    syntax = _whole_syntax(syntax, applied.pop("model", None), applied.pop("constraints", ""))
    priors = _all_priors(priors, applied.pop("dp", None))
    moments = {name: applied.pop(name) for name in SUMMARY_OPTIONS if name in applied}
    asked = take_requests(applied)
    with _hint_at_backticks(syntax, moments.get("sample_cov") if data is None else data):
        statements = parse(syntax)
    is_exploratory = any(part.efa for formula in statements.formulas for parts in formula.modifiers for part in parts)
    call = Call(function, syntax, resolve_options(function, applied, is_exploratory), priors, tuple(notes))
    if is_moderate(priors) and call.options.scale_priors is False:
        raise SemError("The moderate priors always follow the units of the data. Leave out scale_priors=False.")
    if data is not None and moments.keys() <= {"sample_cov_rescale"}:
        return _from_data(call, statements, asked, data)
    if data is not None or not moments:
        raise SemError("Pass either the data, or sample_cov= with sample_nobs=, but not both.")
    summaries, are_named = read_summaries(moments), isinstance(moments["sample_cov"], Mapping)
    return _from_moments(call, statements, asked, with_group_labels(summaries, call.options.group_label, are_named))


def _whole_syntax(syntax: Any, model: Any, constraints: Any) -> str:
    if (syntax is None) == (model is None):
        raise SemError("Give the model's syntax once: as the first argument, or as syntax= or model=.")
    if hasattr(model, "free_RVs"):
        raise SemError("model= takes the syntax, as in lavaan. To add an SEM to a PyMC model, call this in its `with`.")
    syntax = model if syntax is None else syntax
    if not isinstance(constraints, str):
        raise SemError(f"constraints= must be one string, such as 'a == b; c > 0', not {constraints!r}.")
    return f"{syntax}\n{constraints}" if constraints and isinstance(syntax, str) else syntax


def _all_priors(priors: Any, dp: Any) -> dict[str, Any]:
    priors = {"default": priors} if isinstance(priors, str) and priors == "moderate" else priors
    for name, value, word in (("priors", priors, ", or 'moderate'"), ("dp", dp, "")):
        if not isinstance(value, Mapping | None):
            raise SemError(f"{name}= must be a dict, such as priors={{'loading': 'normal(1, 0.5)'}}{word}.")
    if both := (priors or {}).keys() & (dp or {}).keys():
        raise SemError(f"dp= and priors= both give a prior for {listing(both)}. Keep one.")
    return {**(dp or {}), **(priors or {})}


@contextmanager
def _hint_at_backticks(syntax: str, data: Any) -> Iterator[None]:
    """A column with an odd name, written bare, can give any error in the syntax or its names."""
    try:
        yield
    except SemError as error:
        hint = ""
        with suppress(SemError, OSError), collected_warnings():
            hint = backtick_hint(syntax, known_names(as_frame(data, ()))) if isinstance(syntax, str) else ""
        raise SemError(f"{error}{hint}") if hint else error from None


def _settled(call: Call, options: Options, asked: Mapping[str, Any], facts: Facts) -> Call:
    options, notes = settle(options, asked, facts)
    return replace(call, options=options, findings=(*notes, *call.findings))


def _from_data(call: Call, statements: Statements, asked: Mapping[str, Any], data: Any) -> Sem:
    options, names = call.options, variable_names(statements)
    weights = (options.sampling_weights,) if options.sampling_weights else ()
    frame = as_frame(data, (*names, *weights, *options.aux), labels=(options.group, options.cluster))
    columns, labels = known_names(frame), find_group_labels(frame, options)
    if not isinstance(options.ordered, bool):
        require_columns("ordered", [name for name in options.ordered if name not in names], columns)
    require_columns("aux", options.aux, columns)
    ordinal = find_ordinal(statements, options, ordered_columns(frame, names))
    has_holes = "mimic" in asked and any(column(frame, name).isna().any() for name in names if name in frame.columns)
    facts = Facts(statements, len(labels), has_rows=True, has_holes=has_holes)
    is_standardized = bool(ordinal) and options.scale_priors is not False
    call = _settled(call, replace(options, ordered=ordinal, standardized_priors=is_standardized), asked, facts)
    options, outline = call.options, outline_model(statements, call.options, labels)
    with _hint_at_backticks(call.syntax, frame):
        check_names(outline, columns)
    check_ranges(statements, columns)

    categories = {name: find_categories(frame, name) for name in ordinal}
    variables = with_auxiliary(outline.empty_table, options.aux)
    sample = read_rows(frame, variables, options, labels, categories)
    refuse_matrix_as_data(frame, sample.as_given(), sample.variables, columns)
    sample, notes = with_named_categories(select_rows(sample, frame, variables, options), frame, outline)
    table = complete_table(outline, len(labels) > 1 or options.cluster is not None, sample.categories)
    warn_of_tying_labels(outline, table)
    warn_of_missing_codes(sample.variables, sample.as_given(), frame)
    call = replace(call, findings=(*call.findings, *notes))
    try:
        sem = from_sample(call, table, sample)
    except SemError as error:
        raise SemError(f"{error}{small_groups_hint(options.group, sample.groups)}") from None
    warn_of_remote_causes(sem.coordinates, sem.relations, sample)
    return sem


def _from_moments(call: Call, statements: Statements, asked: Mapping[str, Any], summaries: dict[str, Summary]) -> Sem:
    options = call.options
    if ordinal := find_ordinal(statements, options):
        raise SemError(
            f"Ordinal variables ({listing(ordinal)}) need the rows of the data, since a covariance or polychoric "
            "matrix does not give their likelihood. Pass the data."
        )
    for name in ("aux", "cluster", "missing", "std_ov"):
        if getattr(options, name) != getattr(Options(), name):
            raise SemError(f"{name}= needs the rows of the data, and cannot be applied to sample_cov=.")
    if options.group is not None and len(summaries) < 2:
        raise SemError("With sample_cov=, groups are given as a dict or list of matrices, not by group= alone.")
    first = next(iter(summaries.values()))
    facts = Facts(statements, len(summaries), has_rows=False, has_holes=False, has_means=first.mean is not None)
    call = _settled(call, replace(options, ordered=()), asked, facts)
    check_ranges(statements, list(first.covariance.columns))
    return from_summaries(call, statements, summaries)
