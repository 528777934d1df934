"""Do Holzinger and Swineford's tests measure the same things in both schools?"""

import pymc_inla_sem as isem

SYNTAX = """
    visual  =~ x1 + x2 + x3
    textual =~ x4 + x5 + x6
    speed   =~ x7 + x8 + x9
"""
BOTH = ["loadings", "intercepts"]
DEGREES = {
    "configural": {},
    "metric": {"group_equal": ["loadings"]},
    "scalar": {"group_equal": BOTH},
    "approximate": {"group_equal": BOTH, "wiggle": BOTH, "wiggle_sd": 0.15},
}
# The evidence charges for prior width, so the wide defaults would favour whichever model has fewest parameters.
PRIORS = {"loading": "normal(1, 0.5)", "intercept": "normal(4, 2)", "latent_mean": "normal(0, 1)"}


def main(draws: int = 1000) -> None:
    data, fits = isem.load_dataset("holzinger"), {}
    for name, options in DEGREES.items():
        with isem.cfa(SYNTAX, data, group="school", priors=PRIORS, **options):
            fits[name] = isem.fit_inla_sem(draws, random_seed=1)

    comparison = isem.compare(fits, indices=["brmsea"])
    print(comparison[["npar", "log_evidence", "log_bayes_factor", "elpd_loo", "p_loo", "brmsea"]].round(3).to_string())

    differences = fits["approximate"].posterior["difference"]
    ends = differences.quantile([0.025, 0.5, 0.975], ["chain", "draw"]).to_pandas().T
    print("\nThe largest differences between the schools:\n", ends.loc[ends[0.5].abs().nlargest(3).index].round(2))
    isem.plot_marginals(fits["approximate"], ["x3~1*", "x7~1*"]).savefig("invariance.png")
    isem.plot_diagram(fits["metric"]).savefig("invariance_diagram.png", dpi=150)


if __name__ == "__main__":
    main()
