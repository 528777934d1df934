"""`apa_table`, against figures worked out by hand from the data or the draws, and against lavaan's."""

import re
from functools import cache

import diagram_models
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pymc_inla_sem as isem
from pymc_inla_sem.analysis.estimates.validity import scale_factors
from pymc_inla_sem.analysis.fitted import require_fitted
from pymc_inla_sem.reports.apa.style import decimals_for, number

import support

ITEMS = {"visual": ["x1", "x2", "x3"], "textual": ["x4", "x5", "x6"], "speed": ["x7", "x8", "x9"]}
TWO = "visual =~ x1 + x2 + x3; textual =~ x4 + x5 + x6"


def figures(*cells):
    return [float(found) for found in re.findall(r"-?\d*\.\d+(?:e-\d+)?", " ".join(cells))]


def rounded(values):
    return pytest.approx(np.ravel(values), abs=0.0051)


def summed_up(draws, tail=0.025):
    return [np.mean(draws), *np.quantile(draws, [tail, 1 - tail])]


def triangle(table):
    return figures(*table.loc[:, "1":].to_numpy().ravel())


def below(matrix):
    return np.asarray(matrix)[np.tril_indices(len(matrix), -1)]


def described(model):
    """Descriptives need no posterior."""
    draws = support.constant_draws(model, support.random_values(model, np.random.default_rng(0)), 2)
    return isem.apa_table(draws, "descriptives", model=model)


def htmt_of(frame, first, second):
    sizes = frame.corr().abs()
    within = [below(sizes.loc[own, own]).mean() for own in (first, second)]
    return sizes.loc[first, second].to_numpy().mean() / np.sqrt(np.prod(within))


@cache
def mediation():
    data = isem.load_dataset("holzinger").assign(income=lambda frame: 5000 * frame.x1)
    syntax = "x4 ~ a*income; x6 ~ b*x4 + c*x7; indirect := a*b; ratio := b/c"
    return support.unchecked_fit(isem.sem(syntax, data), 400)


@pytest.mark.parametrize("kind", ["descriptives", "loadings", "paths", "validity", "fit"])
def test_a_table_is_text_with_a_title_and_notes(cfa_fit, kind):
    table = isem.apa_table(cfa_fit, kind)
    assert {type(cell) for cell in [*table.to_numpy().ravel(), *table.columns]} == {str}
    assert table.columns.is_unique and table.index.is_unique
    assert table.attrs["title"].istitle() or " and " in table.attrs["title"]
    assert all(note.endswith(".") for note in table.attrs["notes"])
    assert "nan" not in table.to_string().lower()


def test_descriptives_are_those_of_each_group_in_the_datas_units(holzinger):
    table = described(isem.cfa(TWO, holzinger, group="school", std_ov=True))
    for school, own in holzinger.groupby("school")[ITEMS["visual"] + ITEMS["textual"]]:
        assert set(table.loc[school, "n"]) == {str(len(own))}
        assert figures(*table.loc[school, "M"], *table.loc[school, "SD"]) == rounded([own.mean(), own.std()])
        assert triangle(table.loc[school]) == rounded(below(own.corr()))
    assert table.loc[("Pasteur", "2. x2"), ["1", "2", "3"]].tolist() == [".28", "—", ""]


def test_descriptives_use_weights_and_summary_statistics(holzinger):
    items, weights = holzinger[ITEMS["textual"]], holzinger.x7**3
    table = described(isem.cfa("f =~ x4 + x5 + x6", items.assign(w=weights / weights.mean()), sampling_weights="w"))
    covariance = np.cov(items.T, aweights=weights)
    assert figures(*table["M"]) == rounded(np.average(items, axis=0, weights=weights))
    assert triangle(table) == rounded(below(covariance / np.sqrt(np.outer(*[np.diag(covariance)] * 2))))
    table = described(isem.cfa("f =~ x4 + x5 + x6", sample_cov=items[:20].cov(), sample_nobs=20))
    assert "M" not in table
    assert figures(*table["SD"]) + triangle(table) == rounded([*items[:20].std(), *below(items[:20].corr())])


def test_correlations_with_missing_values_are_lavaans():
    frame = support.data("holzinger_missing")[ITEMS["textual"]].dropna(how="all")
    table = described(isem.cfa("f =~ x4 + x5 + x6", frame, missing="ml"))
    assert table["n"].tolist() == [str(count) for count in frame.count()]
    assert triangle(table) == pytest.approx([0.705, 0.706, 0.735], abs=0.0056)  # lavCor(missing = "ml")


@pytest.mark.slow
def test_polychoric_and_polyserial_correlations_are_lavaans():
    frame, items = support.data("clinic"), ["m1", "m2", "s1", "s2", "s3"]
    table = described(isem.cfa("f =~ m1 + m2 + s1 + s2 + s3 + hours", frame, ordered=items))
    lav_cor = [0.788, 0.306, 0.390, 0.369, 0.448, 0.543, 0.322, 0.367, 0.445, 0.519]
    lav_cor += [-0.348, -0.380, -0.515, -0.613, -0.423]
    assert triangle(table) == pytest.approx(lav_cor, abs=0.0056)
    assert figures(*table["M"]) == rounded(frame[[*items, "hours"]].mean())
    assert "polychoric" in table.attrs["notes"][0]


def test_each_level_has_lavaans_sds_and_correlations():
    frame = support.data("twolevel_unequal")
    table = described(isem.sem("level: 1\nf =~ y1 + y2 + y3\nlevel: 2\ng =~ y1 + y2 + y3", frame, cluster="cluster"))
    lavaan = {"Within": [1.412, 1.203, 1.1, 0.62, 0.518, 0.48], "Between": [1.595, 1.554, 1.137, 0.866, 0.84, 0.866]}
    for level, expected in lavaan.items():
        assert figures(*table.loc[level, "SD"]) + triangle(table.loc[level]) == pytest.approx(expected, abs=0.0056)
    assert set(table.loc["Between", "n"]) == {str(frame.cluster.nunique())}


def test_loadings_are_those_of_the_draws(cfa_fit):
    table = isem.apa_table(cfa_fit, "loadings", ci_prob=0.9, labels={"visual": "Sight"})
    loading, factor, residual = (support.draws_of(cfa_fit, n) for n in ("visual=~x2", "visual~~visual", "x2~~x2"))
    standard = loading * np.sqrt(factor / (loading**2 * factor + residual))
    row = table.loc["Sight", "x2"]
    assert figures(*row[["Estimate", "90% CI", "SD"]]) == rounded([*summed_up(loading, 0.05), loading.std()])
    assert figures(*row[["λ", "90% CI of λ"]]) == rounded(summed_up(standard, 0.05))
    assert row["λ"].startswith(".") and row["Estimate"].startswith("0.")
    assert table.loc["Sight", "x1"].tolist()[:3] == ["1.00", "", ""]
    assert list(isem.apa_table(cfa_fit, "loadings", standardized=False)) == ["Estimate", "SD", "95% CI"]


def test_rotated_loadings_stand_as_items_by_factors(holzinger):
    fit = support.unchecked_fit(isem.efa(holzinger[ITEMS["visual"] + ITEMS["textual"]], 2), 200)
    table, estimates = isem.apa_table(fit, "loadings"), support.estimates(fit, standardized=True)
    assert list(table) == ["f1", "f2", "R²"]
    for item in table.index[:-1]:
        expected = estimates.loc[[f"f1=~{item}", f"f2=~{item}"], ["mean", "lower", "upper"]].to_numpy()
        assert figures(*table.loc[item]) == rounded([*expected.ravel(), 1 - estimates["mean"][f"{item}~~{item}"]])
    assert sum(figures(*table.iloc[-1])) == pytest.approx(np.mean(figures(*table["R²"])), abs=0.015)


def test_paths_keep_small_estimates_and_give_the_median_of_a_ratio():
    table = isem.apa_table(mediation(), "paths")
    a, b, c = (support.draws_of(mediation(), name) for name in ("x4~income", "x6~x4", "x6~x7"))
    assert figures(*table.loc["income → x4 (a)", ["Estimate", "95% CI"]]) == pytest.approx(summed_up(a), rel=0.1)
    assert figures(*table.loc["indirect := a*b", ["Estimate", "95% CI"]]) == pytest.approx(summed_up(a * b), rel=0.1)
    assert figures(table.loc["x7 → x6 (c)", "pd"]) == pytest.approx([max(np.mean(c > 0), np.mean(c < 0))], abs=6e-4)
    assert table.loc["x4 → x6 (b)", "pd"] == f"> .{int(1000 - 1000 / len(b))}"  # which is all that the draws can show
    assert table.loc["ratio := b/c", "Estimate"] == f"{np.median(b / c):.2f}†"
    assert figures(table.loc["R² of x6", "Estimate"]) == rounded(isem.r_squared(mediation()).sel(variable="x6").mean())


def test_a_growth_curve_has_means_and_variances_but_no_reliability():
    for slope in ("0*t1 + 1*t2 + 2*t3 + 3*t4", "0*t1 + 1*t2 + t3 + t4"):
        fit = diagram_models.made_up_fit(f"i =~ 1*t1 + 1*t2 + 1*t3 + 1*t4\ns =~ {slope}", "growth")
        names = ["i ↔ s", "Mean of i", "Mean of s", "Variance of i", "Variance of s"]
        assert isem.apa_table(kind="paths", **fit).index.tolist() == names
        with pytest.raises(isem.SemError, match="growth curve"):
            isem.apa_table(kind="validity", **fit)


@pytest.mark.parametrize(
    ("name", "factors"), [("bifactor", ["g", *ITEMS]), ("cross_loadings", [*ITEMS]), ("ri_clpm", []), ("twins", [])]
)
def test_reliability_is_for_factors_with_a_sum_of_their_own(name, factors):
    twins = diagram_models.factor("a", "y", 9) + diagram_models.factor("b", "y", 9, 2), {}
    syntax, options = diagram_models.MODELS.get(name, twins)
    table = require_fitted(**diagram_models.made_up_fit(syntax, **options)).table
    assert scale_factors(table, table.blocks[0]) == factors


def test_validity_by_hand(cfa_fit, holzinger):
    table, report = isem.apa_table(cfa_fit, "validity"), isem.summary(cfa_fit).partition("Reliability:")[2]
    for place, (factor, items) in enumerate(ITEMS.items()):
        variance = support.draws_of(cfa_fit, f"{factor}~~{factor}")
        loadings = np.array([np.ones_like(variance), *(support.draws_of(cfa_fit, f"{factor}=~{x}") for x in items[1:])])
        residuals = np.array([support.draws_of(cfa_fit, f"{item}~~{item}") for item in items])
        omega = 1 / (1 + residuals.sum(axis=0) / (loadings.sum(axis=0) ** 2 * variance))
        ave = (1 / (1 + residuals / (loadings**2 * variance))).mean(axis=0)
        row, expected = table.iloc[place], summed_up(omega) + summed_up(ave)
        assert figures(row["Omega"], row["AVE"], row[str(place + 1)]) == rounded([*expected, np.sqrt(ave).mean()])
        assert figures(re.search(f"{factor}.*", report)[0]) == pytest.approx(expected, abs=6e-4)
    covariance, *variances = (support.draws_of(cfa_fit, n) for n in ("visual~~speed", "visual~~visual", "speed~~speed"))
    assert figures(table.loc["3. speed", "1"]) == rounded(summed_up(covariance / np.sqrt(np.prod(variances, axis=0))))


@pytest.mark.slow
def test_htmt_is_the_samples_and_spreads_like_its_bootstrap(cfa_fit, holzinger):
    pair, rng = (ITEMS["visual"], ITEMS["textual"]), np.random.default_rng(0)
    items = holzinger[pair[0] + pair[1]]
    ratio, lower, upper = figures(isem.apa_table(cfa_fit, "validity").loc["1. visual", "2"])
    assert [ratio] == rounded(htmt_of(items, *pair))
    again = [htmt_of(items.sample(frac=1, replace=True, random_state=rng), *pair) for _ in range(200)]
    assert upper - lower == pytest.approx(2 * 1.96 * np.std(again), rel=0.15)


def test_a_reversed_item_is_named_and_a_shared_one_counts_for_neither_factor(holzinger):
    fit = support.unchecked_fit(isem.cfa(TWO + " + x1", holzinger.assign(x5=-holzinger.x5)), 200)
    table = isem.apa_table(fit, "validity")
    assert figures(table.loc["1. visual", "2"])[:1] == rounded(
        htmt_of(holzinger.filter(like="x"), ["x2", "x3"], ITEMS["textual"])
    )
    assert table.attrs["notes"][-1].startswith("x5 looks reversed")
    assert "Note: x5 looks reversed" in isem.summary(fit)


def test_a_pooled_fit_averages_its_data_sets(holzinger):
    halves = [holzinger, holzinger.assign(x1=holzinger.x1.mask(holzinger.index % 5 == 0, holzinger.x4 + 2))]
    with support.warned("few_imputations"):
        pooled = isem.pool([support.unchecked_fit(isem.cfa(TWO, frame), 200) for frame in halves])
    expected = np.mean([frame.x1.corr(frame.x4) for frame in halves])
    assert figures(isem.apa_table(pooled, "descriptives").loc["4. x4", "1"]) == rounded(expected)
    expected = np.mean([htmt_of(frame.filter(regex="^x"), ITEMS["visual"], ITEMS["textual"]) for frame in halves])
    assert figures(isem.apa_table(pooled, "validity").loc["1. visual", "2"])[:1] == rounded(expected)
    assert "PPP" not in isem.apa_table(pooled, "fit").index


def test_fit_has_lavaans_classical_figures(cfa_fit):
    table = isem.apa_table(cfa_fit, "fit", classical=True)
    assert table["Value"][["χ²", "df", "p", "CFI", "AIC"]].tolist() == ["85.31", "24", "< .001", ".931", "7517.49"]
    assert table.loc["RMSEA"].tolist() == [".092", "[.071, .114]"]
    expected = summed_up(isem.fit_indices(cfa_fit)["bcfi"].values)
    assert figures(*table.loc["BCFI"]) == pytest.approx(expected, abs=6e-4)


def test_fit_of_a_comparison(cfa_fit, holzinger):
    rival = support.unchecked_fit(isem.cfa(support.THREE_FACTORS, holzinger, orthogonal=True), 300)
    compared = isem.compare({"apart": rival, "related": cfa_fit}, indices=["bcfi"]).assign(mine=[0.5, 2.0])
    table = isem.apa_table(compared, "fit", labels={"apart": "Orthogonal"})
    assert table.index.tolist() == ["related", "Orthogonal"]
    expected = compared.loc["apart", ["log_bayes_factor", "elpd_diff", "elpd_diff_se", "bcfi", "mine"]].astype(float)
    assert figures(*table.loc["Orthogonal", ["Log BF", "ΔELPD", "BCFI", "mine"]]) == rounded(expected)
    assert table["Parameters"].tolist() == ["21", "18"]
    with pytest.raises(isem.SemError, match="no classical figures"):
        isem.apa_table(compared, "fit", classical=True)
    with pytest.raises(isem.SemError, match="needs one fit"):
        isem.apa_table(compared, "paths")


@pytest.mark.slow
def test_fit_of_an_invariance_ladder_is_lavaans(holzinger):
    ladder = isem.invariance(support.THREE_FACTORS, holzinger, group="school", random_seed=1, quiet=True)
    table = isem.apa_table(ladder, "fit")
    assert table.loc["Configural", ["χ²", "df", "CFI", "Δχ²"]].tolist() == ["115.85", "48", ".923", ""]
    assert table.loc["Scalar", ["Δχ²", "Δdf", "p", "ΔCFI"]].tolist() == ["40.06", "6", "< .001", "-.038"]
    assert table.loc["Scalar", "Verdict"] == "fails"
    assert table.equals(isem.apa_table(ladder.table, "fit"))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"kind": "path"}, "Did you mean 'paths'"),
        ({"kind": "loadings"}, "no factor with indicators"),
        ({"kind": "paths", "ci_prob": 95}, "between 0 and 1"),
        ({"kind": "paths", "labels": {"incme": "Pay"}}, "Did you mean 'income'"),
        ({"kind": "fit", "idata": pd.DataFrame({"a": [1]})}, "none of those"),
    ],
)
def test_bad_requests_are_named(keywords, message):
    with pytest.raises(isem.SemError, match=message):
        isem.apa_table(**{"idata": mediation()} | keywords)


@given(st.floats(-50, 50), st.floats(-12, 12), st.booleans())
def test_rounding_loses_little_of_a_spread(z, power, is_bounded):
    spread = 10**power
    assert abs(float(number(z * spread, decimals_for(spread), is_bounded)) - z * spread) < 0.53 * spread
