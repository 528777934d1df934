"""Political Democracy, fitted by fit_inla_sem and by NUTS, PyMC's usual MCMC sampler."""

import arviz as az
import matplotlib.pyplot as plt
import pymc as pm
from quick_start import SYNTAX

import pymc_inla_sem as isem


def main(draws: int = 2000) -> None:
    with isem.sem(SYNTAX, isem.load_dataset("political_democracy")):
        approx = isem.fit_inla_sem(draws, random_seed=1)
        nuts = pm.sample(draws, tune=min(draws, 1000), chains=2, random_seed=1)

    comparison = isem.compare_mcmc(approx, nuts)
    print(comparison.round(2).to_string())
    print(f"Similarity: median {comparison.similarity.median():.1f}%, least {comparison.similarity.min():.1f}%")

    shown = ["regression", "dem60=~y2", "y2~~y6", "y3~~y3", "x2~~x2", "dem65~~dem65"]
    isem.plot_compare_mcmc(approx, nuts, shown).savefig("beside_nuts.png", dpi=110)
    both = {"fit_inla_sem": approx, "NUTS": nuts}
    if az.__version__.startswith("0."):  # the ArviZ of PyMC 5 takes a list
        az.plot_forest(list(both.values()), model_names=list(both), var_names=["loading", "regression"], combined=True)
    else:
        az.plot_forest(both, var_names=["loading", "regression"], combined=True).add_legend("model")
    plt.savefig("beside_nuts_forest.png", bbox_inches="tight")
    isem.plot_profiles(approx, shown).savefig("beside_nuts_profiles.png")


if __name__ == "__main__":
    main()
