import numpy as np
import pytest
from regression_oracle import dataset
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import ElasticNet, Lasso, LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from distbsca.parallel import share, simulate
from distbsca.regression import SparseClassifier, SparseRegressor

A, B = dataset(80)


@pytest.mark.parametrize(
    "estimator",
    [
        SparseRegressor(),
        SparseClassifier(),
        pytest.param(SparseClassifier(loss="squared-hinge"), marks=pytest.mark.slow),
    ],
    ids=repr,
)
def test_scikit_learns_own_checks_pass(estimator):
    check_estimator(estimator, on_skip=None)


def test_alpha_means_what_it_does_in_scikit_learn():
    weights = np.arange(80) % 3
    for ours, theirs in (
        (SparseRegressor(0.2), Lasso(0.2, tol=1e-12)),
        (SparseRegressor(0.2, penalty="elastic-net"), ElasticNet(0.2, tol=1e-12)),
    ):
        ours, theirs = ours.fit(A, B, weights), theirs.fit(A, B, weights)
        np.testing.assert_allclose(ours.predict(A), theirs.predict(A), atol=1e-3)
    ours = SparseClassifier(0.02, penalty="elastic-net", l1_ratio=0).fit(A, B > 0)
    theirs = LogisticRegression(C=1 / (80 * 0.02), tol=1e-10).fit(A, B > 0)
    np.testing.assert_allclose(ours.predict_proba(A), theirs.predict_proba(A), atol=1e-3)


def test_a_grid_search_over_a_pipeline():
    labels = np.where(B > 0, "yes", "no")
    pipeline = make_pipeline(StandardScaler(), SparseClassifier())
    search = GridSearchCV(pipeline, {"sparseclassifier__alpha": [10, 0.03]}, cv=3).fit(A, labels)
    assert search.best_params_ == {"sparseclassifier__alpha": 0.03}
    assert search.best_score_ > 0.75


def test_the_iteration_limit_warns():
    with pytest.warns(ConvergenceWarning, match="limit"):
        SparseRegressor(0.01, method="stela", max_iter=2).fit(A, B)


def test_an_estimator_takes_each_ranks_features():
    def program(comm):
        own = A[:, share(24, comm)]
        return clone(SparseRegressor(0.1, comm=comm)).fit(own, B).predict(own)

    for predicted in simulate(3, program):
        np.testing.assert_allclose(predicted, SparseRegressor(0.1).fit(A, B).predict(A), atol=1e-6)
