import numpy as np

from splithmc_jax.models.splits._stand_ins import choose_stand_ins


def test_one_row_stands_in_for_each_group_of_like_rows():
    sizes = np.array([50, 30, 20])
    loadings = np.repeat(np.eye(3), sizes, axis=0)
    strengths = np.random.default_rng(0).uniform(1, 1.1, 100)
    stand_ins = choose_stand_ins(loadings, strengths[:, None] * [1.0, 0.3], 3)
    groups = loadings[stand_ins.rows].argmax(1)
    assert list(groups) == [0, 1, 2]
    totals = stand_ins.weights(3) * strengths[stand_ins.rows]
    np.testing.assert_allclose(totals, strengths @ loadings, rtol=0.04)
