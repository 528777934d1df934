"""`write_report`: the same report as a web page, a Word document or a LaTeX file."""

import os
from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from pymc_inla_sem.analysis.estimates.table import standardization
from pymc_inla_sem.analysis.fitted import require_fitted
from pymc_inla_sem.compat.stacks import InferenceResult
from pymc_inla_sem.errors import SemError
from pymc_inla_sem.reports.apa.style import Request
from pymc_inla_sem.reports.document.content import find_chapters
from pymc_inla_sem.reports.document.latex import latex_files
from pymc_inla_sem.reports.document.web import web_page
from pymc_inla_sem.reports.names import variable_titles
from pymc_inla_sem.storage.files import write_file

_FORMATS = {".html": "svg", ".htm": "svg", ".docx": "png", ".tex": "pdf"}  # each with that of its diagrams


def write_report(
    idata: InferenceResult,
    path: str | os.PathLike[str],
    *,
    title: str = "Bayesian structural equation model",
    standardized: bool | str | None = True,
    ci_prob: float = 0.95,
    classical: bool = False,
    labels: Mapping[str, str] | None = None,
    model: Any = None,
) -> Path:
    """Write a report for a co-author or a manuscript: as a web page, a Word document or a LaTeX file.

    It has any warnings, the model, the sample, the diagram, model fit, the tables of `apa_table`, all the estimates,
    the priors, a methods paragraph with its references, and the versions and seed. It holds no rows of the data.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Draws from `fit_inla_sem` or `pm.sample`.
    path : str or path
        The file to write or replace. Its name ends in `.html` or `.htm`, in `.docx`, which needs the `word` extra,
        or in `.tex`. Beside `report.tex` the diagrams are written too, as `report-figure-1.pdf` and so on.
    title : str, optional
        The heading of the report.
    standardized : bool or {"all", "lv", "nox"}, default True
        The standardised solution to give beside the raw estimates, and in the diagram. True means "all".
    ci_prob : float, default 0.95
        The probability of the equal-tailed intervals.
    classical : bool, default False
        Add the chi-square, RMSEA with its confidence interval, CFI, TLI, AIC and BIC, as in `fit_measures`.
    labels : dict, optional
        Text to show in place of a variable's name, in the diagram and the numbered tables.
    model : pymc.Model, optional
        Needed for draws from `pm.sample`, unless it is in context.

    Returns
    -------
    pathlib.Path
        The file that was written.
    """
    if not isinstance(path, str | os.PathLike) or (ending := Path(path).suffix.lower()) not in _FORMATS:
        raise SemError(
            "path must be the name of an HTML file, a Word document or a LaTeX file, such as 'report.html', "
            f"'report.docx' or 'report.tex', not {path!r}."
        )
    if ending == ".docx" and find_spec("docx") is None:
        raise SemError(
            "A Word document needs python-docx, from the extra pymc-inla-sem[word]. Run: pip install python-docx"
        )
    fitted, target = require_fitted(idata, model, takes_pooled=True), Path(path).expanduser()
    request = Request(fitted, variable_titles(fitted, labels), standardization(standardized), ci_prob)
    chapters = find_chapters(request, classical, _FORMATS[ending])
    if ending == ".docx":
        from pymc_inla_sem.reports.document.word import word_document

        return write_file(target, word_document(str(title), chapters))
    if ending != ".tex":
        return write_file(target, web_page(str(title), chapters))
    source, pictures = latex_files(str(title), chapters, target.stem)
    for name, content in pictures.items():
        write_file(target.with_name(name), content)
    return write_file(target, source)
