"""Do Holzinger and Swineford's tests measure the same things in both schools?"""

import pymc_inla_sem as isem

SYNTAX = """
    visual  =~ x1 + x2 + x3
    textual =~ x4 + x5 + x6
    speed   =~ x7 + x8 + x9
"""


def main(draws: int = 1000) -> None:
    data, freed = isem.load_dataset("holzinger"), []
    ladder = isem.invariance(SYNTAX, data, group="school", draws=draws, random_seed=1)
    print(ladder)

    # One intercept at a time, since freeing one changes the strain on the others.
    while ladder.table.verdict["scalar"] == "fails":
        freed.append(ladder.strains.query("step == 'scalar'").parameter.iloc[0])
        ladder = isem.invariance(SYNTAX, data, group="school", partial=freed, draws=draws, random_seed=1)
    print(f"\nWith {' and '.join(freed)} free:\n\n{ladder}")

    scalar, intercepts = ladder.fits["scalar"], [name + group for name in freed for group in ("", ".g2")]
    print("\nThe intercepts that differ:", *intercepts)
    isem.plot_marginals(scalar, intercepts).savefig("invariance.png")
    isem.plot_diagram(scalar).savefig("invariance_diagram.png", dpi=150)


if __name__ == "__main__":
    main()
