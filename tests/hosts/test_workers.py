"""A library's worker processes, which never import us, solve with `METHOD`."""

import numpy as np
from skfolio.datasets import load_sp500_dataset
from skfolio.model_selection import WalkForward, cross_val_predict
from skfolio.optimization import MeanRisk

from cvxpy_persp import METHOD


def test_a_skfolio_walk_forward_on_two_workers():
    returns = load_sp500_dataset().pct_change().iloc[-750:]

    def weights(model, workers):
        folds = WalkForward(test_size=120, train_size=250)
        return [
            fold.weights for fold in cross_val_predict(model, returns, cv=folds, n_jobs=workers)
        ]

    ours = weights(MeanRisk(solver_params={"method": METHOD}), 2)
    assert len(ours) == 4
    tight = MeanRisk(solver_params={"tol_gap_abs": 1e-13, "tol_gap_rel": 1e-13})
    np.testing.assert_allclose(ours, weights(tight, 1), atol=1e-5)
