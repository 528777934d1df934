"""An SEM inside your own PyMC model: all cross-loadings, under a shrinkage prior whose scale is learnt."""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_inla_sem as isem

FACTORS = {"visual": ["x1", "x2", "x3"], "textual": ["x4", "x5", "x6"], "speed": ["x7", "x8", "x9"]}
ITEMS = [item for items in FACTORS.values() for item in items]
CROSS_LOADINGS = [f"{factor}=~{item}" for factor, own in FACTORS.items() for item in ITEMS if item not in own]
SYNTAX = "\n".join([*(f"{factor} =~ {' + '.join(own)}" for factor, own in FACTORS.items()), *CROSS_LOADINGS])


def correlations(values: np.ndarray) -> np.ndarray:
    """Of data sets along the last two axes."""
    standard = (values - values.mean(-2, keepdims=True)) / values.std(-2, keepdims=True)
    return standard.mT @ standard / values.shape[-2]


def main(draws: int = 500) -> None:
    data = isem.load_dataset("holzinger")[ITEMS]
    with pm.Model():
        spread = pm.HalfNormal("spread", 0.2)
        priors = {"loading": "normal(1, 0.5)", "correlation": "lkj(2)"}
        isem.cfa(SYNTAX, data, priors=priors | dict.fromkeys(CROSS_LOADINGS, pm.Normal.dist(0, spread)))
        prior = pm.sample_prior_predictive(draws, random_seed=1)
        fit = isem.fit_inla_sem(draws, random_seed=1)
        replicates = pm.sample_posterior_predictive(fit, random_seed=1)

    print("Scale of the cross-loadings:", fit.posterior["spread"].quantile([0.025, 0.5, 0.975]).values.round(2))
    estimates = isem.parameter_estimates(fit)
    crossing = estimates[(estimates.lhs + estimates.op + estimates.rhs).isin(CROSS_LOADINGS)]
    print(crossing.query("lower * upper > 0")[["lhs", "op", "rhs", "mean", "lower", "upper"]].round(2))
    print(f"PPP: {isem.fit_measures(fit)['ppp']:.2f}")

    pairs, real = np.triu_indices(len(ITEMS), 1), correlations(data.to_numpy())
    figure, panels = plt.subplots(1, 2, figsize=(9, 4), sharey=True, layout="constrained")
    checks = {"Prior": prior.prior_predictive, "Posterior": replicates.posterior_predictive}
    for axes, (title, group) in zip(panels, checks.items(), strict=True):
        simulated = correlations(group["observed"].sel(observed_variable=ITEMS).values)[..., *pairs]
        axes.vlines(real[pairs], *np.quantile(simulated, [0.05, 0.95], axis=(0, 1)))
        axes.axline((0, 0), slope=1, color="black", linewidth=0.5)
        axes.set(title=f"{title} predictive check", xlabel="Observed correlation")
    panels[0].set_ylabel("90% interval of the replicated correlation")
    figure.savefig("predictive_checks.png")


if __name__ == "__main__":
    main()
