"""Mediation within and between wards, with missing outcomes, after Jamil and Rue (2026, section 5).

Leadership X changes psychological safety PS (seven items) and a second mediator M, and through them the outcome Y.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

import pymc_inla_sem as isem

ITEMS = [f"ps{i}" for i in range(1, 8)]
SYNTAX = """
level: 1
    PS =~ ps1 + ps2 + ps3 + ps4 + ps5 + ps6 + ps7
    PS ~ aw1*X
    M ~ aw2*X
    Y ~ bw1*PS + bw2*M + cw*X
level: 2
    PS =~ ps1 + l2*ps2 + l3*ps3 + l4*ps4 + l5*ps5 + l6*ps6 + l7*ps7
    PS ~ ab*X
    Y ~ bb*PS + cb*X
indirect_ps := aw1*bw1
indirect_m := aw2*bw2
total := cw + aw1*bw1 + aw2*bw2
indirect_wards := ab*bb
total_wards := cb + ab*bb
"""
TRUTH = {"indirect_ps": 0.18, "indirect_m": 0.105, "total": 0.405, "indirect_wards": 0.18, "total_wards": 0.3}
WARD_PRIORS = {f"l{i}": "normal(1, 0.5)" for i in range(2, 8)}


def simulate(wards: int, size: int, rng: np.random.Generator) -> pd.DataFrame:
    def level(count: int, x_sd: float, ps_sd: float, item_sd: float, m_sd: float, y_sd: float) -> pd.DataFrame:
        x = rng.normal(0, x_sd, count)
        ps, m = rng.normal(-0.45 * x, ps_sd), rng.normal(0.35 * x, m_sd) if m_sd else 0.0
        items = rng.normal(np.outer(ps, [1, 0.9, 1.1, 0.8, 1, 0.9, 1.2]), item_sd)
        return pd.DataFrame(items, columns=ITEMS).assign(X=x, M=m, Y=rng.normal(-0.4 * ps + 0.3 * m + 0.12 * x, y_sd))

    ward = np.repeat(np.arange(wards), size)
    between = level(wards, 0.5, 0.35, 0.25, 0.0, 0.3).iloc[ward].reset_index(drop=True)
    return (level(wards * size, 1.0, 0.7, 0.6, 0.8, 0.7) + between).assign(ward=[f"W{w + 1:02}" for w in ward])


def draw_wards(scores: xr.DataArray) -> None:
    ends = scores.quantile([0.05, 0.5, 0.95], ["chain", "draw"]).to_pandas().T.sort_values(0.5)
    ranks = scores.values.argsort(axis=-1).argsort(axis=-1)
    lowest = pd.Series((ranks < 5).mean(axis=(0, 1)), scores["cluster"].values)
    print("\nWards with the least safety:\n", ends.assign(among_lowest_five=lowest).head().round(2))
    figure, axes = plt.subplots(figsize=(5, 6), layout="constrained")
    axes.hlines(ends.index, ends[0.05], ends[0.95])
    axes.plot(ends[0.5], ends.index, "o")
    axes.set_xlabel("Ward-level safety, with its 90% interval")
    figure.savefig("ward_scores.png")


def main(wards: int = 30, size: int = 15, draws: int = 1000) -> None:
    rng = np.random.default_rng(1)
    complete = simulate(wards, size, rng)
    is_missing = rng.uniform(size=len(complete)) < 1 / (1 + np.exp(1.9 - 0.5 * complete.X - 0.4 * complete.M))
    data = complete.assign(Y=complete.Y.mask(is_missing))
    options = {"cluster": "ward", "missing": "ml", "fixed_x": False}

    # Few wards barely tie their factor to its marker. It can shrink towards zero while its other loadings grow
    # as wide as their normal(0,10) priors allow, and most of the posterior lies out there, far from the mode.
    # Following it there takes long and serves nothing, so this fit is left uncorrected: we only want its warnings.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", isem.SemWarning)
        isem.fit_inla_sem(draws, model=isem.sem(SYNTAX, data, **options), refine=False, random_seed=1)
    print("With the default priors:", *(warning.message for warning in caught), sep="\n\n")

    # Priors which say that the items resemble the marker close that region. Moderate ones keep the paths in bounds.
    model = isem.sem(SYNTAX, data, priors={"default": "moderate", **WARD_PRIORS}, **options)
    fit = isem.fit_inla_sem(draws, model=model, random_seed=1)
    effects = isem.parameter_estimates(fit).query("op == ':='").set_index("lhs")[["mean", "lower", "upper"]]
    print("\nWith normal(1, 0.5) on the ward-level loadings:\n", effects.assign(truth=TRUTH).round(3))
    print(isem.summary(fit, standardized="all"))
    isem.plot_marginals(fit, "defined").savefig("mediation_effects.png")
    isem.plot_diagram(fit, standardized=True).savefig("mediation_diagram.png", dpi=150)
    draw_wards(isem.predict(fit, "lv", level=2, random_seed=1).sel(factor="PS"))

    imputed = isem.predict(fit, "ymis", random_seed=1).sel(variable="Y", row=data.index[is_missing])
    lower, upper = imputed.quantile([0.05, 0.95], ["chain", "draw"]).values
    covered = complete.Y[is_missing].between(lower, upper).mean()
    print(f"\n90% imputation intervals cover {covered:.0%} of the {is_missing.sum()} withheld outcomes.")


if __name__ == "__main__":
    main()
