"""The functions that turn lavaan syntax into a PyMC model."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, Literal, TypeVar

import pymc as pm

from pymc_inla_sem.model.builder import add_to_model
from pymc_inla_sem.runtime.overheads import paused_collection
from pymc_inla_sem.runtime.threads import single_threaded_blas
from pymc_inla_sem.specification.calls import describe
from pymc_inla_sem.specification.names import exploratory_items, exploratory_syntax
from pymc_inla_sem.table.r_options import APPLIED, RULES

Builder = TypeVar("Builder", bound=Callable[..., Any])


def _with_option_keywords(function: Builder) -> Builder:
    """Show each option as a keyword in `help()` and in completion. None leaves it to lavaan's default."""
    signature = inspect.signature(function)
    shown = {name: p for name, p in signature.parameters.items() if p.kind != p.VAR_KEYWORD}
    for name in (name for rule in RULES if rule.kind == APPLIED for name in rule.names.split()):
        shown.setdefault(name, inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None))
    function.__signature__ = signature.replace(parameters=list(shown.values()))  # type: ignore[attr-defined]
    return function


def _build(function: str, syntax: Any, data: Any, priors: Any, scale_priors: Any, options: dict[str, Any]) -> Any:
    with paused_collection(), single_threaded_blas():
        scaling = {} if isinstance(scale_priors, str) and scale_priors == "auto" else {"scale_priors": scale_priors}
        described = describe(function, syntax, data, priors, options | scaling)
        model = pm.Model.get_context(error_if_none=False)
        model = pm.Model() if model is None else model
        add_to_model(described, model)
    return model


@_with_option_keywords
def sem(
    syntax: str | None = None,
    data: Any = None,
    *,
    priors: Mapping[str, Any] | Literal["moderate"] | None = None,
    scale_priors: bool | Literal["auto"] = "auto",
    **options: Any,
) -> pm.Model:
    """Build a structural equation model, with the defaults of lavaan's `sem()`.

    Inside `with pm.Model():` the SEM is added to that model, which is returned.

    Parameters
    ----------
    syntax : str
        The model in lavaan's syntax, in which `prior("...")*x` gives one parameter a prior. As in lavaan, it
        may be passed as `model=`.
    data : DataFrame, dict of arrays, or path
        A pandas or Polars frame, an Arrow table, or a file for `read_data`. It is never changed. Leave it out to
        give `sample_cov` instead.
    priors : dict or "moderate", optional
        A key is a class (`intercept`, `latent_mean`, `loading`, `regression`, `residual_variance`,
        `latent_variance`, `correlation`, `threshold`, or blavaan's names for them) or one parameter's label or
        name. A value is a prior string, a PyMC distribution from `.dist()`, or a variable of the model.
        "moderate" replaces the wide defaults with weakly informative priors in the data's units, which steady a weakly
        identified model and give fair Bayes factors. A dict starts from them with `{"default": "moderate", ...}`.
    scale_priors : bool or "auto", default "auto"
        True makes the default priors follow the units and the centre of each variable. False gives the priors of
        the method's paper, which suit variables of about unit size. "auto" takes the paper's priors if every
        variable has an SD from 0.25 to 5 and a mean within 20 of zero, and else the scaled ones. A model with ordinal
        variables always gets the scaled ones, which are stated for standardised thresholds and loadings. Priors that
        you state are used as written.
    **options
        lavaan's options in snake case, or with their dots from a dict. Those that have no bearing on a posterior,
        such as `information` or `bootstrap`, are accepted too. The manual's "Coming from lavaan" lists them all.

        - Scale and means: `std_lv`, `std_ov`, `effect_coding`, `meanstructure`, `int_ov_free`, `int_lv_free`.
        - Covariances: `orthogonal`, `orthogonal_x`, `orthogonal_y`, `fixed_x`.
        - Defaults: `auto_fix_first`, `auto_fix_single`, `auto_var`, `auto_cov_lv_x`, `auto_cov_y`.
        - Groups: `group`, `group_label`, `group_equal`, `group_partial`, `wiggle`, `wiggle_sd`.
        - Design: `missing` (`"listwise"`, `"ml"` or `"ml.x"`), `cluster`, `sampling_weights`.
        - Auxiliary variables: `aux`, a list of columns that help to predict the missing values.
        - Exploratory factors: `rotation`, `rotation_args`. See `efa`.
        - Ordinal variables: `ordered` (a name, a list, or True for all but the fixed covariates).
        - Robust intervals: `estimator="MLR"`. Weights, and `cluster` without `level:` lines, imply them.
        - Summary statistics: `sample_cov`, `sample_mean`, `sample_nobs`, `sample_cov_rescale`.

    Returns
    -------
    pymc.Model
        An ordinary model with the latent variables integrated out, for `fit_inla_sem` or `pm.sample`.

    Raises
    ------
    SemError
        If the syntax, the data, an option or a prior cannot be used.
    """
    return _build("sem", syntax, data, priors, scale_priors, options)


@_with_option_keywords
def cfa(
    syntax: str | None = None,
    data: Any = None,
    *,
    priors: Mapping[str, Any] | Literal["moderate"] | None = None,
    scale_priors: bool | Literal["auto"] = "auto",
    **options: Any,
) -> pm.Model:
    """Build a confirmatory factor model. As in lavaan, the arguments and defaults are those of `sem`."""
    return _build("cfa", syntax, data, priors, scale_priors, options)


@_with_option_keywords
def growth(
    syntax: str | None = None,
    data: Any = None,
    *,
    priors: Mapping[str, Any] | Literal["moderate"] | None = None,
    scale_priors: bool | Literal["auto"] = "auto",
    **options: Any,
) -> pm.Model:
    """Build a latent growth model: as `sem`, but with free latent means and observed intercepts fixed to 0."""
    return _build("growth", syntax, data, priors, scale_priors, options)


@_with_option_keywords
def lavaan(
    syntax: str | None = None,
    data: Any = None,
    *,
    priors: Mapping[str, Any] | Literal["moderate"] | None = None,
    scale_priors: bool | Literal["auto"] = "auto",
    **options: Any,
) -> pm.Model:
    """Build a model as written: as `sem`, but no marker, variance, covariance or intercept is added unasked."""
    return _build("lavaan", syntax, data, priors, scale_priors, options)


def efa(
    data: Any = None, nfactors: int | None = None, *, ov_names: Any = None, rotation: str = "geomin", **options: Any
) -> pm.Model:
    """Build an exploratory factor model, with the factors `f1`, `f2` and so on.

    It is the short way to write `efa("efa")*f1 + efa("efa")*f2 =~ x1 + x2 + ...` in `sem`. The model's own variables
    hold an unrotated solution. Every function of this package that reads the draws rotates them first.

    Parameters
    ----------
    data : DataFrame, dict of arrays, or path
        As in `sem`. Leave it out to give `sample_cov` instead.
    nfactors : int
        How many factors. `count_factors` helps to choose.
    ov_names : list of str, optional
        The items. By default all columns but those that another option names, such as `group`.
    rotation : str, default "geomin"
        `"geomin"`, `"oblimin"`, `"quartimin"`, `"promax"`, `"varimax"`, `"quartimax"`, `"target"`, `"bigeomin"`,
        `"biquartimin"`, the Crawford-Ferguson family (such as `"cf-varimax"`), or `"none"`.
    **options
        Those of `sem`. `rotation_args` is a dict with lavaan's names, such as `{"orthogonal": True}`,
        `{"geomin_epsilon": 0.01}` or `{"target": matrix}`, in which None or NaN marks a free loading.

    Returns
    -------
    pymc.Model
        For `fit_inla_sem` or `pm.sample`.

    Raises
    ------
    SemError
        If the items cannot identify so many factors.
    """
    data, items = exploratory_items(data, ov_names, options)
    return sem(exploratory_syntax(items, nfactors), data, rotation=rotation, **options)
