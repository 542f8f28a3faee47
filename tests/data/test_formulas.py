"""The language of formulas: what it computes, and that nothing else can be reached through it."""

import builtins
import sys

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.interpolate import BSpline

import jaxgeo as jg
from jaxgeo.data.formulas.functions import FUNCTIONS
from jaxgeo.data.sample import Sample
from jaxgeo.prediction.locations import PredictionLocations
from tests.outcomes import result_or_clear_error

XY = ("x", "y")
ESCAPE = "I(u + ('\"\\'`' == open('marker', 'w').close() == '`'))"


@pytest.mark.parametrize(
    ("term", "label", "truth"),
    [
        ("I(2*u**2-1/z)", "I(2 * u ** 2 - 1 / z)", lambda t: 2 * t.u**2 - 1 / t.z),
        ("{-u % 2}", "-u % 2", lambda t: -t.u % 2),
        ("np.sin(np.pi*u)", "np.sin(np.pi * u)", lambda t: np.sin(np.pi * t.u)),
        ("I((u>0) & (soil != 'clay'))", "I((u > 0) & (soil != 'clay'))", lambda t: (t.u > 0) & (t.soil != "clay")),
        ('where(soil == "it\\"s~", 0, u)', "where(soil == 'it\"s~', 0, u)", lambda t: t.u),
        ("clip(u, None, .5)", "clip(u, None, 0.5)", lambda t: t.u.clip(upper=0.5)),
        ("scale(u, ddof=0)", "scale(u, ddof=0)", lambda t: (t.u - t.u.mean()) / t.u.std(ddof=0)),
        ("C(u > 0, Sum())", "C(u > 0, Sum())[S.False]", lambda t: np.where(t.u > 0, -1, 1)),
    ],
)
def test_terms_and_their_labels(field, term, label, truth):
    sample = Sample.of(f"w ~ {term}", field, XY)
    assert sample.terms == ["Intercept", label]
    np.testing.assert_allclose(sample.design[:, 1], truth(field))


@pytest.mark.parametrize("name", ["I", "C", "log", "np", "Sum", "scale", "yield", "class", "µg", "None", "f0", "pH"])
def test_a_column_may_have_the_name_of_a_function_or_keyword(field, name):
    data = field.rename(columns={"z": name})
    np.testing.assert_allclose(Sample.of(f"log({name}) ~ C(soil)", data, XY).values[:, 0], np.log(field.z))
    design = Sample.of(f"w ~ {name} + I({name}**2) + np.log({name})", data, XY).design
    np.testing.assert_allclose(design[:, 1:], np.column_stack([field.z, field.z**2, np.log(field.z)]))


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (ESCAPE, "do not allow"),
        ("I(u + 9**9**9)", "not finite"),
        ("I(u + (1 << 99999999999))", "do not allow|Cannot read"),
        ("C(soil * 99999999999)", "needs numbers"),
        ("I(u + [0] * 99999999999)", "a list"),
        ("log(u, z)", "takes 1 by position"),
        ("log(u, out=z)", "out="),
        ("scale(u, _state=1)", "_state="),
        ("scale(u, center=z)", "Only the first argument"),
        ("I(u @ z)", "do not allow"),
        ("I(u ^ 2)", r"a power is \*\*"),
        ("poly(u, 10**9)", "a degree up to"),
        ("bs(u, df=10**9)", "may have 1,000 columns"),
        ("I(poly(u, 1) * u)", "different numbers of columns"),
        ("(u + z + x)**999999999999", "too many terms"),
        ("*".join(f"I(u + {k})" for k in range(40)), "too many terms"),
        ("C(u):C(z):C(x)", "too large"),
        ("I(" + "-" * 5000 + "u)", "nests|Cannot read"),
        ("(" * 5000 + "u" + ")" * 4999, "Cannot read"),
        ("u + " * 9000 + "u", "characters"),
        ("I(u # z)", "do not allow"),
        ("1e3", "between its terms"),
    ],
    ids=lambda value: value[:30],
)
def test_what_is_outside_the_language_or_unbounded_is_refused(field, term, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match=message):
        jg.check(f"w ~ {term}", field)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "term",
    [
        "where(scale(u) > 0, scale(u), 0)",
        "I(center(u) * center(u) * center(z))",
        "scale(center(u) ** 2):soil",
        "poly(scale(u), 2) + standardize(u):standardize(z)",
        "C(center(u) > 0) + cr(u, df=3)",
        "bs(center(u), df=4)",
    ],
)
def test_a_row_of_the_design_does_not_depend_on_the_other_rows(field, term):
    sample = Sample.of(f"w ~ {term}", field, XY)
    for rows in ([7], [3, 30], slice(10)):
        np.testing.assert_allclose(
            PredictionLocations.of(field.iloc[rows], sample).design, sample.design[rows], atol=1e-13
        )


def test_a_spline_goes_on_past_its_knots_with_a_warning(field):
    sample, new = Sample.of("w ~ bs(u, knots=[0])", field, XY), field[:3].assign(u=[-5, 0.5, 4])
    with pytest.warns(jg.JaxgeoWarning, match="'u' lies beyond the spline's knots .* rows 0, 2"):
        design = PredictionLocations.of(new, sample).design
    knots = np.r_[[field.u.min()] * 4, 0, [field.u.max()] * 4]
    np.testing.assert_allclose(design[:, 1:], BSpline.design_matrix(new.u, knots, 3, True).toarray()[:, 1:], atol=1e-12)


ATOMS = ["u", "z", "soil", "`u`", "0", "1", "2", "9", "0.5", "1e308", "99999999999", "'clay'", "True", "None", "np.pi"]
FOREIGN = ["trap", "trap()", "__import__", "open", "eval", "Q", "lag", "np.load", "u.sum", "lambda:", "_0", "_state="]
FOREIGN += ["ｔｒａｐ()", 'f"{trap()}"']
MARKS = [*"+-*/%&|^<>=()[]{},:.`'\"\\#@~;!\n\0 ", "**", "==", "%in%", "\\'", '\\"', "'''", "df="]
OPERATORS = ["+", "-", "*", "/", "**", "//", "%", ":", ">", "==", "&"]
EXPRESSIONS = st.recursive(
    st.sampled_from(ATOMS[:3] * 4 + ATOMS),
    lambda inner: st.one_of(
        st.builds("({} {} {})".format, inner, st.sampled_from(OPERATORS), inner),
        st.builds("{}({})".format, st.sampled_from(FUNCTIONS), st.lists(inner, min_size=1, max_size=3).map(", ".join)),
        st.builds("{}({})".format, st.sampled_from(["I", "C", "scale", "poly", "bs", "abs"]), inner),
        st.builds("[{}]".format, inner),
    ),
    max_leaves=6,
)
NOISE = st.lists(st.sampled_from(ATOMS + FOREIGN + MARKS * 2), max_size=8).map("".join)
SIDES = st.one_of(
    EXPRESSIONS,
    NOISE,
    st.builds("I(u + ('{}' == {} == '{}'))".format, NOISE, st.sampled_from(FOREIGN), NOISE),
    st.builds(lambda text, at, noise: text[:at] + noise + text[at:], EXPRESSIONS, st.integers(0, 30), NOISE),
    st.text(max_size=20),
)
EVENTS: list | None = None


def listen(event, arguments):
    if EVENTS is not None and event.partition(".")[0] in ("exec", "open", "os", "subprocess", "socket", "ctypes"):
        EVENTS.append((event, arguments))


@pytest.fixture(scope="module")
def watched(field):
    """The events that run code or touch the system, and calls of a built-in `trap`."""
    jg.check("w ~ bs(u, df=4) + cr(z, df=3) + poly(x, 2) + C(soil, Sum())", field, new=field)  # imports come first
    sys.addaudithook(listen)
    builtins.trap = lambda *_: EVENTS.append("trap")
    yield
    del builtins.trap


@given(left=st.just("w") | SIDES, right=SIDES)
@example(left="w", right=ESCAPE.replace("open('marker', 'w').close()", "trap()"))
def test_no_formula_reaches_anything_outside_the_language(watched, field, left, right):
    global EVENTS
    before, EVENTS = field.copy(), []
    try:
        with result_or_clear_error():
            sample = Sample.of(f"{left} ~ {right}", field, XY)
            assert np.isfinite(sample.values).all() and np.isfinite(sample.design).all()
            np.testing.assert_allclose(
                PredictionLocations.of(field[5:7], sample).design, sample.design[5:7], rtol=1e-9, atol=1e-9
            )
    finally:
        events, EVENTS = EVENTS, None
    limits = ("memory.max", "memory.limit_in_bytes")  # a container's, which every fit reads
    assert [event for event in events if not any(name in str(event) for name in limits)] == [] and field.equals(before)
