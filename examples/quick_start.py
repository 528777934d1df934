"""Bollen's Political Democracy model: build it, fit it, print the summary and draw the diagram."""

import pymc_inla_sem as isem

SYNTAX = """
    ind60 =~ x1 + x2 + x3
    dem60 =~ y1 + y2 + y3 + y4
    dem65 =~ y5 + y6 + y7 + y8
    dem60 ~ ind60
    dem65 ~ ind60 + dem60
    y1 ~~ y5
    y2 ~~ y4 + y6
    y3 ~~ y7
    y4 ~~ y8
    y6 ~~ y8
"""

if __name__ == "__main__":
    model = isem.sem(SYNTAX, isem.load_dataset("political_democracy"))
    fit = isem.fit_inla_sem(model=model, random_seed=1)
    print(isem.summary(fit, standardized=True))
    isem.plot_diagram(fit, standardized=True).savefig("diagram.png", dpi=150)
