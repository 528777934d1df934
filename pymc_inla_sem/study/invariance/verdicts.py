"""What a ladder's figures say, in words."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pymc_inla_sem.errors import listing

_CLEAR_FACTOR, _LEVEL, _CFI_DROP = 1.0, 0.05, 0.01
_GOOD_CFI, _FAIR_RMSEA = 0.95, 0.08
_NAMED, _STRAINED = 3, 3.84  # the most ties in a sentence, and an index that is significant
_PARAMETERS = {"thresholds": "thresholds", "metric": "loadings", "scalar": "intercepts", "strict": "residual variances"}
_ALLOWS = {
    "configural": "the factors cannot yet be compared",
    "thresholds": "the factors cannot yet be compared",
    "metric": "the factors' variances and relations can be compared, but not yet their means",
    "scalar": "the latent means can be compared",
    "strict": "the latent means can be compared, and the items are equally precise",
}


def verdict(line: Any) -> str:
    """Of one line of the table. The Bayes factor decides; without one, the chi-square test does."""
    if not line["df_diff"] > 0:
        return "" if np.isnan(line["df_diff"]) else "no test"
    if np.isnan(factor := line["log_bayes_factor"]):
        return "fails" if line["pvalue_diff"] < _LEVEL else "holds"
    return "holds" if factor > 0 else "fails" if factor <= -_CLEAR_FACTOR else "unclear"


def conclusions(table: pd.DataFrame, strains: pd.DataFrame, partial: list[str]) -> Iterator[str]:
    """A paragraph for the ladder as a whole, and then one for each step."""
    lines = table.to_dict("index")
    names = [str(name) for name in lines]
    failed = next((place for place, name in enumerate(names) if lines[name]["verdict"] == "fails"), len(names))
    kept, unclear = ([name for name in names[:failed] if lines[name]["verdict"] == v] for v in ("holds", "unclear"))
    highest = kept[-1] if kept else "configural"
    kind = "Partial invariance" if partial else "Invariance"
    whole = f"{kind} is kept up to the {highest} step, so {_ALLOWS[highest]}."
    whole += f" The data leave the {' and the '.join(unclear)} step in doubt." * bool(unclear)
    ties = strains.to_dict("records")
    if worst := [tie for tie in ties if [tie["step"]] == names[failed : failed + 1]]:
        whole += f" The {names[failed]} step fails, most of all at {worst[0]['parameter']}."
    yield whole + f" Left free: {listing(partial)}." * bool(partial)
    rmsea_name, cfi_name = (next(str(name) for name in table if index in str(name)) for index in ("rmsea", "cfi"))
    rmsea, cfi = lines["configural"][rmsea_name], lines["configural"][cfi_name]
    if cfi < _GOOD_CFI or rmsea > _FAIR_RMSEA:
        yield (
            f"Configural: the model itself falls short of the usual cutoffs (CFI {cfi:.3f}, RMSEA {rmsea:.3f}), and "
            "every later step assumes it."
        )
    for place, name in enumerate(names[1:], start=1):
        own = [tie for tie in ties if tie["step"] == name]
        sentences = [*_judged(name, lines[name], own), *_disagreement(lines[name], f"{cfi_name}_diff")]
        sentences += [f"This step rests on the {names[failed]} one, which failed."] if place > failed else []
        yield f"{name.capitalize()}: {' '.join(sentences)}"


def _judged(name: str, line: Any, strains: list[Any]) -> Iterator[str]:
    what, factor = _PARAMETERS[name], line["log_bayes_factor"]
    if line["verdict"] == "no test":
        yield f"equal {what} add no restriction for these items, so there is nothing to test."
        return
    ground = f"p = {line['pvalue_diff']:.2g}" if np.isnan(factor) else f"log Bayes factor {factor:.1f}"
    yield {
        "holds": f"equal {what} hold{', though the evidence is weak' * (factor < _CLEAR_FACTOR)} ({ground}).",
        "fails": f"the {what} differ ({ground}).",
        "unclear": f"the data cannot tell whether the {what} are equal ({ground}).",
    }[line["verdict"]]
    is_doubted = line["verdict"] == "fails" or (line["verdict"] == "unclear" and line["pvalue_diff"] < _LEVEL)
    if is_doubted and strains:
        # One strained tie pulls on the others, so only those that come near a clear one are named with it.
        least = strains[0]["mi"] * (0.5 if strains[0]["mi"] > 2 * _STRAINED else 0.999)
        named = [_strain(tie) for tie in strains[:_NAMED] if tie["mi"] >= least]
        yield f"The greatest strain is on {', then '.join(named)}."
        yield f"To free {'the first' if named[1:] else 'it'}, add {strains[0]['parameter']!r} to partial=."


def _strain(tie: Any) -> str:
    where = f" in group {tie['group']}" * bool(tie["group"]) + f" at wave {tie['wave']}" * bool(tie["wave"])
    return f"{tie['parameter']} (index {tie['mi']:.1f}, {tie['epc_std']:+.2f} standardised{where})"


def _disagreement(line: Any, cfi_change: str) -> Iterator[str]:
    """LOO has a view only if its difference exceeds its standard error, and 1."""
    if line["verdict"] == "no test":
        return
    margins = {
        "the Bayes factor": line["log_bayes_factor"] if line["verdict"] != "unclear" else np.nan,
        "the chi-square test": line["pvalue_diff"] - _LEVEL,
        "the change in CFI": line[cfi_change] + _CFI_DROP,
        "LOO": line["elpd_diff"] if abs(line["elpd_diff"]) > max(line["elpd_diff_se"], 1) else np.nan,
    }
    keeping, rejecting = ([name for name, margin in margins.items() if sign * margin > 0] for sign in (1, -1))
    if keeping and rejecting:
        yield f"The criteria disagree: {_subject(keeping, 'keep')} the ties, and {_subject(rejecting, 'reject')} them."


def _subject(names: list[str], verb: str) -> str:
    return f"{names[0]} {verb}s" if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]} {verb}"
