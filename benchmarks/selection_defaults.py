"""Which design and which map τ should be the default, for each kind of formula?

    python benchmarks/selection_defaults.py

Fits random smooth functions (not the papers') to uniform, skewed and swath data. Prints the mean
squared error of each choice over that of uniform sampling, as a geometric mean over replicates.
The error is taken at fresh points drawn like the data, and after the slash evenly over the box.
"""

import argparse
import time
import warnings
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd
from scipy.special import ndtr

import dsspline
from dsspline.bases.dense.selection.frame import Space
from dsspline.core.rows import Rows
from dsspline.core.survey import Surveying
from dsspline.pipeline.specification import parse_formula
from dsspline.selection import SpaceFilling, Uniform, ma_knots

# Apart from the seeds of papers.py, so that no default is chosen on a reported experiment.
FIRST_SEED = 1_000
SIGNAL_TO_NOISE = 10
CHOICES = ["farthest", "projection", "sobol", "maxpro", "farthest+ranks", "sobol+sliced"]


@dataclass(frozen=True)
class Case:
    """A formula, and the random functions that it is tried on."""

    formula: str
    d: int
    frequency: float
    replicates: int
    additive: bool = False
    spherical: bool = False

    def function(self, random):
        """A Gaussian process: isotropic, or a sum over single axes and pairs of them."""
        axes = range(3 if self.spherical else self.d)
        subsets = [*combinations(axes, 1), *combinations(axes, 2)] if self.additive else [axes]
        waves = []
        for subset in subsets:
            wave = random.standard_normal((40, len(axes))) * np.isin(axes, subset)
            waves.append(wave * self.frequency / (len(subset) if self.additive else 1))
        waves = np.vstack(waves)
        phases = random.uniform(0, 2 * np.pi, len(waves))
        return lambda cube: np.cos(self._embed(cube) @ waves.T + phases).sum(axis=1)

    def _embed(self, cube):
        if not self.spherical:
            return cube
        lon, lat = np.radians(self.table(cube).to_numpy().T)
        return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])

    def table(self, cube):
        """The predictors of points of the unit cube."""
        if self.spherical:
            cube = np.column_stack([360 * cube[:, 0], np.degrees(np.arcsin(2 * cube[:, 1] - 1))])
        return pd.DataFrame(cube, columns=list("abcd"[: self.d]))


class FewWaves(Case):
    """Functions that use only some of the formula's effects, as most real ones do."""

    def function(self, random):
        """Three plane waves along one axis each, and three along two."""
        waves = np.zeros((6, self.d))
        for number, wave in enumerate(waves):
            axes = random.choice(self.d, 1 + number % 2, replace=False)
            wave[axes] = random.normal(0, self.frequency, len(axes))
        phases = random.uniform(0, 2 * np.pi, len(waves))
        return lambda cube: np.cos(cube @ waves.T + phases).sum(axis=1)


def two_way(names):
    return " + ".join(f"cubic({a}) * cubic({b})" for a, b in combinations(names, 2))


CASES = {
    "cubic": Case("cubic(a)", 1, 45, 8),
    "plane": Case("thinplate(a, b)", 2, 6, 8),
    "sphere": Case("sphere(a, b)", 2, 2, 8, spherical=True),
    "volume": Case("thinplate(a, b, c)", 3, 3, 8),
    "anova2": Case(two_way("ab"), 2, 10, 6, additive=True),
    "anova3": Case(two_way("abc"), 3, 7, 4, additive=True),
    "anova4": Case(two_way("abcd"), 4, 5, 6, additive=True),
    "few4": FewWaves(two_way("abcd"), 4, 3.5, 12),
}


def uniform(random, n, d):
    return random.random((n, d))


def skewed(random, n, d):
    """Correlated, and crowded towards one corner."""
    return ndtr((random.standard_normal((n, d)) + random.standard_normal((n, 1))) / 2**0.5) ** 2


def swath(random, n, d):
    """Eight winding bands that cover a third of the box."""
    cube = random.random((n, d))
    across = (random.integers(0, 8, n) + cube[:, 0] / 3) / 8
    cube[:, 0] = (across + (0.2 * np.sin(5 * cube[:, 1]) if d > 1 else 0)) % 1
    return cube


LAYOUTS = {layout.__name__: layout for layout in (uniform, skewed, swath)}


def knot_chooser(formula, table, n_knots, seed):
    """Selection alone, so that the knots can come from more rows than are fitted."""
    formula = parse_formula(formula)
    rows = Rows({name: table[name].to_numpy() for name in table}, np.zeros(len(table)))
    survey = Surveying(formula, seed).summarise(rows)
    space = Space(formula.terms, tuple(survey.extents[term.label] for term in formula.terms))

    def choose(selection):
        search = selection.plan(space, survey, n_knots, seed)
        return search.knots(search.summarise(rows) if search.needs_pass else None)

    return choose


def replicate(case, layout, options, seed):
    """For each choice, its two errors over those of uniform sampling."""
    random, n = np.random.default_rng(seed), options.rows
    function, cube = case.function(random), layout(random, max(n, options.pool), case.d)
    choose = knot_chooser(case.formula, case.table(cube), ma_knots(n), seed)
    truth = function(cube[:n])
    noise = random.standard_normal(n) * truth.std() / SIGNAL_TO_NOISE**0.5
    data = case.table(cube[:n]).assign(y=truth + noise)
    fresh = np.vstack([layout(random, 2000, case.d), uniform(random, 2000, case.d)])
    points, expected = case.table(fresh), function(fresh)

    def errors(selection):
        model = dsspline.fit(data, "y", case.formula, knots=choose(selection), progress=False)
        return (
            ((np.asarray(model.predict(points)["y"]) - expected) ** 2).reshape(2, -1).mean(axis=1)
        )

    choices = [SpaceFilling(*choice.split("+")) for choice in options.choices]
    return np.array([errors(choice) for choice in choices]) / errors(Uniform())


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--choices", nargs="+", metavar="DESIGN[+TRANSFORM]", default=CHOICES)
    parser.add_argument("--replicates", type=int, help="by default 4 to 12")
    parser.add_argument("--rows", type=int, default=2000, help="that are fitted")
    parser.add_argument("--pool", type=int, default=100_000, help="rows that the knots come from")
    options = parser.parse_args()
    warnings.simplefilter("ignore", dsspline.DssplineWarning)  # The knots are few on purpose.
    print("| formula | data |", " | ".join(options.choices), "|")
    print("|---" * (2 + len(options.choices)) + "|")
    for name in options.cases:
        for layout in LAYOUTS:
            ratios = [
                replicate(CASES[name], LAYOUTS[layout], options, seed)
                for seed in range(
                    FIRST_SEED, FIRST_SEED + (options.replicates or CASES[name].replicates)
                )
            ]
            cells = [f"{a:.2f} / {b:.2f}" for a, b in np.exp(np.log(ratios).mean(axis=0))]
            print(f"| {name} | {layout} |", " | ".join(cells), "|", flush=True)
    print(f"\n{time.process_time():.0f} CPU seconds")


if __name__ == "__main__":
    main()
