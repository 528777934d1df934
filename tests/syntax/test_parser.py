import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_inla_sem as isem
from pymc_inla_sem.syntax.expressions import evaluate
from pymc_inla_sem.syntax.parser import parse
from pymc_inla_sem.syntax.statements import Modifier

import support

PLAIN = [("f", "=~", "a"), ("f", "=~", "b")]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("f =~ a + b", PLAIN),
        ("f=~a;f = ~ b;", PLAIN),
        ("f =~\n a +\n\n b", PLAIN),
        ("f =~ a # it's \"quoted\n + b ! don't", PLAIN),
        ("\ufefff\u00a0=˜\u2009a\u200b + b\r", PLAIN),
        ("f =∼ ‘one’*a + “two”∗b", PLAIN),
        ("lambda =~ in + NA.score", [("lambda", "=~", "in"), ("lambda", "=~", "NA.score")]),
        ("`my item` ~ x:z + 1", [("my item", "~", "x:z"), ("my item", "~1", "")]),
        ("a +\nb ~~ c", [("a", "~~", "c"), ("b", "~~", "c")]),
        ("level ~ group", [("level", "~", "group")]),
        ("f =~ 0", [("f", "=~", "f")]),
    ],
)
def test_formulas(text, expected):
    assert [(f.lhs, f.op, f.rhs) for f in parse(text).formulas] == expected


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("−0.5*x", [Modifier(value=-0.5)]),
        ("1/4*x", [Modifier(value=0.25)]),
        ("sqrt(4)*x", [Modifier(value=2.0)]),
        ("(-0.3)?x", [Modifier(start=-0.3)]),
        ("NA*x", [Modifier(value="NA")]),
        ("c(a, 1)*x", [Modifier(label="a"), Modifier(value=1.0)]),
        ("c(a, NA)*x", [Modifier(label="a"), Modifier()]),
        ("c(prior('p'), prior('q'))*x", [Modifier(prior="p"), Modifier(prior="q")]),
        ("prior(c('p', 'q'))*x", [Modifier(prior="p"), Modifier(prior="q")]),
        ("lower(0)*x", [Modifier(lower=0.0)]),
    ],
)
def test_modifiers(text, expected):
    assert list(parse(f"y ~ {text}").formulas[0].modifiers[0]) == expected


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-a^2", -4),
        ("a^b^2", 512),
        ("a - b - 1", -2),
        ("12 / a / b * 5", 10),
        ("a *\n b\n - 1", 5),
        ("max(a, b) + pnorm(0) + plogis(qlogis(.2))", 3.7),
        ("atan2(a, a) * 180 / pi", 45),
        (" + ".join(["a"] * 3000), 6000),
    ],
    ids=lambda value: str(value)[:20],
)
def test_arithmetic_is_that_of_r(text, expected):
    (definition,) = parse(f"y ~ x\nd := {text}").definitions
    assert evaluate(definition.expression, {"a": 2.0, "b": 3.0}) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "marked"),
    [
        ("y ~ x\nf =~ a, b", ","),
        ("f =~ a + start(1*b", "("),
        ("f = a", "="),
        ("f =~ a +\ng =~ b", "="),
        ("f =~ a b", "b"),
        ("f =~ 'one*a", "'"),
        ("f =~ a ≈ b", "≈"),
        ("f =~ a*2", "2"),
        ("y ~ x\nd := __import__('os')", "_"),
    ],
)
def test_a_mistake_is_marked_in_its_line(text, marked):
    with pytest.raises(isem.SemError) as caught:
        parse(text)
    line, marker = str(caught.value).splitlines()[-2:]
    assert line.strip() in text.splitlines()
    assert line[marker.index("^")] == marked


@pytest.mark.parametrize(("text", "named"), [("u | x", "t1, t2"), ("u ~*~ u", "ordinal"), ("f <~ a + b", "<~")])
def test_what_is_not_supported_is_refused_by_name(text, named):
    with pytest.raises(isem.SemError, match=named):
        parse(text)


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("y ~ x #" + "." * 1_000_000, "characters"),
        ("y ~ x\nd := " + "(" * 5000 + "1" + ")" * 5000, "nested"),
        ("y ~ x\nd := " + "-" * 5000 + "1", "nested"),
        ("f =~ " + "+".join(f"x{i}" for i in range(2000)), "variables"),
        ("+".join(f"y{i}" for i in range(80)) + " ~ " + "+".join(f"x{i}" for i in range(80)), "free parameters"),
    ],
    ids=lambda value: value[:12],
)
def test_limits(text, named, holzinger):
    with pytest.raises(isem.SemError, match=named):
        isem.sem(text, holzinger)


VARIABLE = st.sampled_from(["x1", "x2", "x3", "x4", "x5", "f", "g", "x1:x2", "1", "0"])
MODIFIER = st.sampled_from(
    ["", "", "", "a*", "b*", "NA*", "0*", "-1*", "2*", "c(a,b)*", "start(-1)*", "upper(0.3)*", "prior('gamma(2,2)')*"]
)
TERMS = st.lists(st.tuples(MODIFIER, VARIABLE).map("".join), min_size=1, max_size=3).map(" + ".join)
FORMULA = st.one_of(
    st.tuples(st.sampled_from(["f =~", "g =~", "f ~", "f ~~", "x1 ~", "x2 ~", "x1 ~~", "x3 ~~"]), TERMS).map(" ".join),
    st.sampled_from(["a == b", "a > b", "a + b == 1", "a < 0", "b > 2", "d := a / b", "a == 0"]),
)
PIECES = st.sampled_from(
    [
        *[
            "x1",
            "x2",
            "f",
            "a",
            "1",
            "0",
            "=~",
            "~",
            "~~",
            ":=",
            "==",
            "<",
            "+",
            "*",
            "-",
            "/",
            "^",
            "(",
            ")",
            ",",
            ":",
            ";",
            "?",
            "'",
            "#",
            "c",
            "NA",
            "prior",
            "group",
            "level",
        ],
        "\n",
    ]
)
TEXTS = st.one_of(
    st.text(max_size=30),
    st.lists(PIECES, max_size=12).map(" ".join),
    *[st.lists(FORMULA, min_size=1, max_size=4).map("\n".join)] * 4,
)


@pytest.mark.slow
@settings(max_examples=400)
@given(TEXTS, st.sampled_from([{}, {"std_lv": True}, {"group": "sex"}]))
def test_any_text_gives_a_model_or_a_sem_error(text, options):
    try:
        with support.warned(maybe=["idle_covariance", "product_not_range", "label_is_a_variable"]):
            model = isem.sem(text, FRAME, **options)
    except isem.SemError as error:
        assert str(error)
    else:
        assert np.isfinite(isem.parameter_table(model).query("free == 0 and op != ':='").value).all()


FRAME = isem.load_dataset("holzinger")
