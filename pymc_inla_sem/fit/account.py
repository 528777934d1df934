"""What a fit did to reach its draws, in words that suit a report and a paper."""

from collections.abc import Mapping
from typing import Any


def method_sentences(overall: Mapping[str, Any]) -> list[str]:
    """From the record `overall` of a fit in any saved format."""
    first = "The posterior was approximated from its mode, with skewed marginal distributions joined by a copula."
    if overall["refined"]:
        return [first, *_correction(overall)]
    if not overall["error_max"] >= 0:
        return [first, "The draws were neither corrected nor checked against the exact posterior."]
    return [
        first,
        "The draws were not corrected. A check against the exact posterior put their largest error in a mean, SD or "
        f"interval end at about {overall['error_max']:.1f} posterior SDs.",
    ]


def _correction(overall: Mapping[str, Any]) -> list[str]:
    ending = "but had not settled when it stopped" if overall.get("unsettled") else "until they stopped changing"
    if "moved_max" not in overall:
        return ["The draws were then corrected by Hamiltonian Monte Carlo on the exact posterior."]
    moved = overall["moved_max"]
    size = "by no more than sampling noise" if moved < 0.1 else f"by up to about {moved:.1f} posterior SDs"
    return [
        f"The draws were then corrected by Hamiltonian Monte Carlo on the exact posterior, {ending}.",
        f"That moved the means, SDs and interval ends {size}.",
    ]
