"""A bifactor circumplex, after Jamil and Rue (2026, section 4): fixed loadings against soft priors on them."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

import pymc_inla_sem as isem

# The data cannot tell rotations of the three factors apart, so the priors orient them. The true octants stray from
# the ideal spokes, but not all the same way, and opposite ones balance: that is the orientation the priors pick.
OCTANTS = pd.DataFrame(
    {
        "ideal": [90, 135, 180, 225, 270, 315, 360, 45],
        "angle": [103, 131, 172, 220, 283, 311, 352, 40],
        "amplitude": [1.2, 0.7, 1.0, 0.85, 1.2, 0.7, 1.0, 0.85],
    },
    index=pd.Index(["PA", "BC", "DE", "FG", "HI", "JK", "LM", "NO"], name="octant"),
)


def simulate(items: pd.DataFrame, people: int, rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
    """The responses, and each person's true elevation, love and dominance."""
    scores, angles = rng.normal(size=(people, 3)), np.radians(items.angle)
    loadings = np.array([np.ones(len(items)), items.amplitude * np.cos(angles), items.amplitude * np.sin(angles)])
    noise = rng.uniform(0.3, 1.2, len(items)) * rng.normal(size=(people, len(items)))
    return pd.DataFrame(scores @ loadings + noise, columns=items.index), scores


def syntax(items: pd.DataFrame, general: str, circular: str) -> str:
    """`general` and `circular` are the modifiers of the loadings; `{}` stands for the ideal value."""
    lines = ["General =~ " + " + ".join(general + item for item in items.index)]
    for factor, wave in (("Love", np.cos), ("Dominance", np.sin)):
        ideal = wave(np.radians(items.ideal)).round(4)
        lines.append(f"{factor} =~ " + " + ".join(circular.format(value) + item for item, value in ideal.items()))
    return "\n".join(lines)


def geometry(loadings: xr.DataArray, items: pd.DataFrame) -> pd.DataFrame:
    """Each octant's angle and amplitude, computed draw by draw."""
    rows = {}
    for octant, members in items.groupby("octant", sort=False):
        love, dominance = (
            loadings.sel(loading_name=[f"{factor}=~{item}" for item in members.index]).values
            for factor in ("Love", "Dominance")
        )
        ideal, true_angle, true_amplitude = OCTANTS.loc[octant]
        angle = (np.degrees(np.arctan2(dominance.mean(-1), love.mean(-1))) - ideal + 180) % 360 - 180 + ideal
        rows[octant] = [true_angle, *summarize(angle), true_amplitude, *summarize(np.hypot(love, dominance).mean(-1))]
    columns = pd.MultiIndex.from_product([["angle", "amplitude"], ["true", "mean", "lower", "upper"]])
    return pd.DataFrame.from_dict(rows, orient="index").set_axis(columns, axis=1)


def summarize(draws: np.ndarray) -> tuple[float, ...]:
    return draws.mean(), *np.quantile(draws, [0.025, 0.975])


def draw_circumplex(found: pd.DataFrame, scores: xr.DataArray) -> None:
    figure, (octants, people) = plt.subplots(1, 2, figsize=(10, 5.4), subplot_kw={"polar": True}, layout="constrained")
    angle, amplitude = np.radians(found.angle), found.amplitude
    octants.bar(angle["mean"], amplitude["mean"], angle.upper - angle.lower, alpha=0.5, label="95% interval of angle")
    octants.plot(angle.true, amplitude.true, "k+", label="truth")
    octants.set_title("Octants, against their ideal spokes")
    love, dominance = (scores.sel(factor=factor).values for factor in ("Love", "Dominance"))
    for person in range(min(6, scores.sizes["row"])):
        x, y = love[0, :200, person], dominance[0, :200, person]
        people.plot(np.arctan2(y, x), np.hypot(x, y), ".", markersize=2)
    people.set_title("Posterior draws for six people")
    for axes in (octants, people):
        axes.set_thetagrids(OCTANTS.ideal % 360, OCTANTS.index)
        axes.yaxis.set_major_locator(plt.MultipleLocator(0.5))
    figure.legend(loc="outside lower left", ncols=2, frameon=False)
    figure.savefig("circumplex.png")


def main(people: int = 800, items_each: int = 8, draws: int = 1000) -> None:
    items = OCTANTS.reset_index().merge(pd.Series(range(1, items_each + 1), name="number"), how="cross")
    items.index = items.octant + "_" + items.number.astype(str)
    data, truth = simulate(items, people, np.random.default_rng(1))

    equal_variances = "\nLove ~~ v*Love\nDominance ~~ v*Dominance"
    models = {
        "fixed": isem.cfa(syntax(items, "1*", "{}*") + equal_variances, data, orthogonal=True),
        "soft": isem.cfa(syntax(items, "", "prior('normal({}, 0.2)')*"), data, orthogonal=True, std_lv=True),
    }
    fits = {name: isem.fit_inla_sem(draws, model=model, random_seed=1) for name, model in models.items()}
    comparison = isem.compare(fits, indices=["brmsea", "bcfi"])
    print(comparison[["npar", "log_bayes_factor", "dic", "elpd_loo", "ppp", "brmsea", "bcfi"]].round(3).to_string())

    found = geometry(fits["soft"].posterior["loading"], items)
    print(found.round(2).to_string())
    scores = isem.predict(fits["soft"], "lv", random_seed=1)
    means = scores.mean(["chain", "draw"]).to_pandas()
    print(means.head().round(2))
    agreement = means.corrwith(pd.DataFrame(truth, columns=means.columns))
    print("Correlations with the true scores:", agreement.round(3).to_dict())
    draw_circumplex(found, scores)


if __name__ == "__main__":
    main()
