import pytest

import dsspline
from dsspline.pipeline.specification import is_formula, parse_formula
from dsspline.terms import cubic, factor, periodic, random, sphere, thinplate


def test_text_and_objects_give_the_same_formula():
    text = """sphere(lon, "nav/lat") * periodic(t, period="365.25D")
              + cubic(geo/z, domain=(-1, 1)) + thinplate('a b', c, order=3) + random(orbit)"""
    objects = sphere("lon", "nav/lat") * periodic("t", period="365.25D")
    objects += cubic("geo/z", domain=(-1, 1)) + thinplate("a b", "c", order=3) + random("orbit")
    assert parse_formula(text) == objects
    assert parse_formula(str(objects)) == objects


def test_a_product_distributes_over_a_sum():
    formula = (cubic("a") + cubic("b")) * factor("k")
    assert formula.labels == (
        "cubic(a)",
        "cubic(b)",
        "factor(k)",
        "cubic(a):factor(k)",
        "cubic(b):factor(k)",
    )


def test_a_name_with_brackets_is_not_a_formula():
    assert not is_formula("height (m)")
    assert is_formula("spline(x)")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("cubic(a) +", "cannot be read"),
        ("cubic(a) - cubic(b)", "not a term"),
        ("cubic(a) + b", "not a term"),
        ("spline(a)", "not a term.*cubic, factor"),
        ("cubic(a, b)", r"does not fit cubic\(x, domain"),
        ("cubic(depth(m))", "in quotes"),
        ("periodic(a)", "period="),
        ("periodic(a, period='1 moon')", "duration in days"),
        ("cubic(a, domain=(1, 0))", "increasing"),
        ("thinplate(a, b, c, d, order=2)", "whole number from 3"),
        ("*".join(f"cubic(x{i})" for i in range(40)), "more than 500"),
        ("cubic(a)" + "+cubic(a)" * 5000, "longer than"),
    ],
    ids=lambda value: value[:30],
)
def test_a_faulty_formula_is_explained(text, message):
    with pytest.raises(dsspline.DssplineError, match=message):
        parse_formula(text)


@pytest.mark.parametrize("template", ["cubic({})", "cubic(a, domain={})", "cubic(a) + {}"])
def test_a_formula_is_never_evaluated(template, tmp_path):
    mark = tmp_path / "ran"
    with pytest.raises(dsspline.DssplineError):
        parse_formula(template.format(f"open({str(mark)!r}, 'w')"))
    assert not mark.exists()
