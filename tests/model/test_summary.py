import re

import numpy as np
import pytest
from references import on_globe, unit_vectors
from scipy.spatial import cKDTree

import dsspline


def test_the_summary_tells_what_was_fitted():
    rows = on_globe(2000)
    rows["v"][:7] = np.nan
    model = dsspline.fit(rows, "v", knots=60)
    knots = unit_vectors(model.knots.lon, model.knots.lat)
    chord = np.median(cKDTree(knots).query(knots, k=2)[0][:, 1])
    for text in (repr(model), re.sub("<[^>]+>", " ", model._repr_html_())):
        assert "v ~ sphere(lon, lat)" in text
        assert re.search(r"rows used +1,993\s+rows left out +7 \(.*missing", text)
        assert re.search(rf"effective_dof +{model.effective_dof:.1f}", text)
        spacing = float(re.search(r"spacing ([\d,]+) km", text)[1].replace(",", ""))
        assert spacing == pytest.approx(2 * 6371 * np.arcsin(chord / 2), abs=1)


def test_names_are_escaped_in_html():
    rows = on_globe(300)
    html = dsspline.fit(rows | {"<img src=x>": rows["v"]}, "<img src=x>")._repr_html_()
    assert "<img" not in html and "&lt;img src=x&gt;" in html
