"""How often the 95% band of a slope holds the true slope, over seeds.

python benchmarks/gradients.py
"""

import warnings

import numpy as np

import dsspline

N_SEEDS, N_PLACES, NOISE = 12, 200, 0.2
START = np.datetime64("2020-01-01T12")
# The formula, the knots, the mesh's spacing and the days.
CASES = {
    "default knots": ("thinplate(x, y)", None, None, 1),
    "300 knots": ("thinplate(x, y)", 300, None, 1),
    "mesh": ("mesh(x, y, spacing=0.3)", None, 0.3, 1),
    "coarse mesh through time": ("mesh(x, y, time, spacing=0.6, step='1D')", None, 0.6, 5),
}


def truth(seed, x, y, day):
    """Drifting waves from 1.5 to 20 units long, of which the longer are the higher."""
    rng = np.random.default_rng([1, seed])
    sizes, (turns, phases) = np.geomspace(0.3, 4, 40), rng.uniform(0, 2 * np.pi, (2, 40))
    angles = np.outer(x, sizes * np.cos(turns)) + np.outer(y, sizes * np.sin(turns)) + phases
    return np.cos(angles + np.outer(day, rng.normal(0, 0.3, 40))) @ (1 / sizes) / 8


def columns(x, y, day):
    return {"x": x, "y": y, "time": START + day.astype("m8[D]")}


def averaged_slope(seed, x, y, day, spacing):
    """The true slope along x as the manual defines it on a mesh."""
    dx, dy = map(np.ravel, np.meshgrid(*[np.linspace(-2, 2, 15) * spacing] * 2))
    kernel = np.maximum(1 - (dx**2 + dy**2) / (2 * spacing) ** 2, 0) ** 3
    values = np.array([truth(seed, x + a, y + b, day) for a, b in zip(dx, dy, strict=True)])
    return (kernel * dx) @ values / (kernel @ dx**2)


def scores(formula, knots, spacing, n_days, seed):
    """Errors in standard errors. The rows leave a round gap in the middle of their square."""
    rng, n = np.random.default_rng(seed), 1750 + 250 * n_days
    (x, y), day = rng.uniform(0, 10, (2, n)), rng.integers(0, n_days, n)
    x, y, day = (own[np.hypot(x - 5, y - 5) > 1.5] for own in (x, y, day))
    rows = columns(x, y, day) | {"v": truth(seed, x, y, day) + rng.normal(0, NOISE, len(x))}
    model = dsspline.fit(rows, "v", formula, progress=False, **{"knots": knots} if knots else {})
    (x, y), day = rng.uniform(1, 9, (2, N_PLACES)), rng.integers(0, n_days, N_PLACES)
    found, fitted = model.gradient(columns(x, y, day)), model.predict(columns(x, y, day))
    slopes = (truth(seed, x + 1e-5, y, day) - truth(seed, x - 1e-5, y, day)) / 2e-5
    result = {
        "value": (fitted.v - truth(seed, x, y, day)) / fitted.v_se,
        "slope at the point": (found.v_slope_x - slopes) / found.v_slope_x_se,
    }
    if spacing:
        slopes = averaged_slope(seed, x, y, day, spacing)
        result["averaged slope"] = (found.v_slope_x - slopes) / found.v_slope_x_se
    if n_days > 1:
        later, earlier = np.minimum(day + 1, n_days - 1), np.maximum(day - 1, 0)
        trends = (truth(seed, x, y, later) - truth(seed, x, y, earlier)) / (later - earlier)
        result["change per day"] = (found.v_slope_time - trends) / found.v_slope_time_se
    return result, np.hypot(x - 5, y - 5) < 1.5


if __name__ == "__main__":
    warnings.simplefilter("ignore", dsspline.DssplineWarning)
    for name, case in CASES.items():
        runs, gaps = zip(*(scores(*case, seed) for seed in range(N_SEEDS)), strict=True)
        in_gap = np.concatenate(gaps)
        for what in runs[0]:
            covered = np.abs(np.concatenate([run[what] for run in runs])) < 1.96
            among, within = covered[~in_gap].mean(), covered[in_gap].mean()
            print(f"{name}, {what}: {among:.0%} among the rows, {within:.0%} in the gap")
