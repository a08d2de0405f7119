import jax
import numpy as np
import pytest
import scipy.stats
from jax.flatten_util import ravel_pytree

from splithmc_jax import Gaussian

MEAN = {"b": np.array([1.0, 2.0]), "a": 3.0}
LOADINGS = np.array([[1.0], [-2.0], [0.5]])
DIAGONAL = np.array([0.5, 2.0, 9.0])
DENSE = np.diag(DIAGONAL) + LOADINGS @ LOADINGS.T

FORMS = {
    "covariance": (lambda: Gaussian.from_covariance(MEAN, DENSE), DENSE),
    "precision": (lambda: Gaussian.from_precision(MEAN, np.linalg.inv(DENSE)), DENSE),
    "diagonal": (lambda: Gaussian.from_precision(MEAN, 1 / DIAGONAL), np.diag(DIAGONAL)),
    "scalar": (lambda: Gaussian.from_covariance(MEAN, 4), 4 * np.eye(3)),
    "low rank": (lambda: Gaussian.from_low_rank(MEAN, DIAGONAL, LOADINGS), DENSE),
    "traced": (lambda: jax.jit(Gaussian.from_covariance)(MEAN, DENSE), DENSE),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_is_the_gaussian_it_was_given(x64, form):
    build, covariance = FORMS[form]
    gaussian, position = build(), {"a": 0.3, "b": np.array([-1.0, 4.0])}
    np.testing.assert_allclose(gaussian.covariance, covariance, atol=1e-12)
    np.testing.assert_allclose(gaussian.precision @ covariance, np.eye(3), atol=1e-12)
    law = scipy.stats.multivariate_normal(ravel_pytree(MEAN)[0], covariance)
    assert gaussian(position) == pytest.approx(law.logpdf(ravel_pytree(position)[0]))


@pytest.mark.parametrize(
    ("matrix", "words"),
    [
        (np.eye(2), r"shape \(2, 2\), but the position has 3"),
        (np.ones((3, 2)), "square"),
        (np.ones((3, 3)) - 0.5 * np.eye(3), "not positive definite: its smallest eigenvalue"),
        ([1, -1, 1], "not positive definite: entry 1"),
        (np.triu(np.ones((3, 3))), "not symmetric"),
        (np.full((3, 3), np.nan), "finite"),
    ],
)
def test_a_bad_matrix_is_named(matrix, words):
    with pytest.raises(ValueError, match=words):
        Gaussian.from_covariance(MEAN, matrix)


def test_a_dense_matrix_too_large_for_memory_is_refused_before_it_is_made():
    gaussian = Gaussian.from_covariance(np.zeros(10**6), 1.0)
    with pytest.raises(
        ValueError, match=r"1,000,000 × 1,000,000 matrix would take .* GB.*low-rank"
    ):
        _ = gaussian.covariance
