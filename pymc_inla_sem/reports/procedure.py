"""What a fit did to reach its draws, in words that suit a report and a paper."""

from collections.abc import Mapping
from typing import Any


def method_sentences(overall: Mapping[str, Any]) -> list[str]:
    """From the record `overall` of a fit in any saved format."""
    first = "The posterior was approximated from its mode, with skewed marginal distributions joined by a copula."
    return [first, *(_correction(overall) if overall["refined"] else _check(overall)), *_stand_in(overall)]


def _target(overall: Mapping[str, Any]) -> str:
    return "the posterior" if "stand_in_gap" in overall else "the exact posterior"


def _check(overall: Mapping[str, Any]) -> list[str]:
    if not overall["error_max"] >= 0:
        return [f"The draws were neither corrected nor checked against {_target(overall)}."]
    return [
        f"The draws were not corrected. A check against {_target(overall)} put their largest error in a mean, SD or "
        f"interval end at about {overall['error_max']:.1f} posterior SDs."
    ]


def _correction(overall: Mapping[str, Any]) -> list[str]:
    done = f"The draws were then corrected by Hamiltonian Monte Carlo on {_target(overall)}"
    if "moved_max" not in overall:
        return [f"{done}."]
    ending = "but had not settled when it stopped" if overall["unsettled"] else "until they stopped changing"
    moved = overall["moved_max"]
    size = "by no more than sampling noise" if moved < 0.1 else f"by up to about {moved:.1f} posterior SDs"
    return [f"{done}, {ending}.", f"That moved the means, SDs and interval ends {size}."]


def _stand_in(overall: Mapping[str, Any]) -> list[str]:
    if "stand_in_gap" not in overall:
        return []
    use = "the draws were reweighted by" if overall["stand_in_share"] < 1 else "it was checked at the draws against"
    return [
        "The likelihood of the ordinal variables was approximated by expectation propagation, and "
        f"{use} numerical integration."
    ]
