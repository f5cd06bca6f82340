import numpy as np
import pytest
from scipy import sparse

from distbsca.anomaly.arrays import NOTHING_MISSING, pack, unpack
from distbsca.anomaly.kernels import extrapolation, working_set
from distbsca.anomaly.routing import DenseRouting, SparseRouting

rng = np.random.default_rng(0)
D = sparse.random_array((9, 40), density=0.3, rng=rng, format="csc")
S = sparse.random_array((40, 70), density=0.1, rng=rng, format="csc")
R = np.asfortranarray(rng.normal(size=(9, 70)))
OBSERVED = rng.random((70, 9)) < 0.8
both_forms = pytest.mark.parametrize("hold", [SparseRouting, lambda D: DenseRouting(D.toarray())])


@both_forms
def test_products_match_scipy(hold):
    np.testing.assert_allclose(hold(D).route(S), (D @ S).toarray())
    np.testing.assert_allclose(hold(D).peaks(R), np.abs(D.T @ R).max(axis=0))


@both_forms
@pytest.mark.parametrize("observed", [NOTHING_MISSING, OBSERVED])
@pytest.mark.parametrize("bins", [2, 70])  # many bins make a dense D form its whole Gram matrix
def test_grams_of_working_sets(hold, observed, bins):
    offsets, flows, _ = unpack(S[:, :bins])
    expected = []
    for time in range(bins):
        columns = D.toarray()[:, flows[offsets[time] : offsets[time + 1]]]
        columns = columns[observed[time]] if observed.size else columns
        expected.extend((columns.T @ columns).ravel())
    np.testing.assert_allclose(hold(D).grams(offsets, flows, observed), expected, atol=1e-12)


def test_the_pass_over_all_flows_is_cyclic_coordinate_descent():
    residual, expected = R * OBSERVED.T, S.toarray()
    found = SparseRouting(D).descend(*unpack(S), residual.T.copy(), OBSERVED, 0.3, 0, 0.0)
    for flow, column in enumerate(D.toarray().T):
        curvature = OBSERVED @ column**2
        pull = column @ residual + curvature * expected[flow]
        new = (pull - np.clip(pull, -0.3, 0.3)) / np.maximum(curvature, 1e-300)
        residual -= np.outer(column, new - expected[flow]) * OBSERVED.T
        expected[flow] = new
    np.testing.assert_allclose(pack(*found, 40).toarray(), expected, atol=1e-9)


def test_a_working_set_holds_the_nonzeros_and_the_strongest_newcomers():
    pulls = np.random.default_rng(1).normal(size=(70, 40))
    offsets, flows, _, _ = working_set.choose(pulls, np.ones(40), *unpack(S), 0.5, 5, 100)
    for time, s in enumerate(S.toarray().T):
        strongest = [f for f in np.argsort(-np.abs(pulls[time])) if not s[f]]
        joining = [f for f in strongest if abs(pulls[time, f]) > 0.5][: max(5, np.sum(s != 0))]
        assert set(flows[offsets[time] : offsets[time + 1]]) == {*np.flatnonzero(s), *joining}


def test_old_values_are_found_at_the_new_pattern():
    old = sparse.random_array(S.shape, density=0.5, rng=1, format="csc")
    found = extrapolation.values_at(*unpack(S), *unpack(old))
    np.testing.assert_array_equal(found, old.toarray()[S.tocoo().coords])
