"""GPBoost as the accuracy benchmarks run it."""

import numpy as np


def predicted(places, observed, wanted, covariance, shape, n_parameters):
    """The means and spreads at `wanted` places, with parameters from at most 30,000 rows."""
    from gpboost import GPModel

    def process(coordinates):
        options = {"gp_approx": "vecchia", "num_neighbors": 20, "num_parallel_threads": 1}
        return GPModel(
            gp_coords=coordinates, cov_function=covariance, cov_fct_shape=shape, **options
        )

    mean, size = observed.mean(), observed.std()
    values = (observed - mean) / size
    some = np.random.default_rng(0).permutation(len(values))[:30_000]
    search, whole = process(places[some]), process(places)
    search.fit(y=values[some], params={"maxit": 25})
    whole.set_prediction_data(num_neighbors_pred=60)
    parameters = np.ravel(search.get_cov_pars())[:n_parameters]
    found = whole.predict(y=values, gp_coords_pred=wanted, cov_pars=parameters, predict_var=True)
    return mean + size * found["mu"], size * np.sqrt(found["var"])
