"""One cheap force for the skew that the rows share.

What the lines miss is mostly a cubic in the whitened point z. About half of that cubic involves a
single direction, such as the one in which all coefficients grow together and the posterior widens.
That half has the form (direction·z)·(zᵀ·matrix·z), so its force costs one d×d product.
"""

import numpy as np

from ..._support.arrays import Array, matmul, pytree


@pytree
class Skew:
    direction: Array
    matrix: Array
    mean_force: Array  # the mean under the Gaussian, subtracted because the lines include it

    @classmethod
    def of(cls, direction: np.ndarray, section: np.ndarray) -> "Skew":
        """Build the skew from a `section` of the cubic.

        Terms in which the direction comes more than once are counted only once.
        """
        twice = np.outer(direction, section @ direction)
        along = np.trace(twice) * np.outer(direction, direction)
        matrix = 3 * section - 1.5 * (twice + twice.T) + along
        return cls(direction, matrix, np.trace(matrix) * direction + 2 * matrix @ direction)

    def force(self, point: Array) -> Array:
        bent = matmul(point, self.matrix)
        force = self.direction * (bent * point).sum() + 2 * (self.direction * point).sum() * bent
        return force - self.mean_force


def main_direction(units: np.ndarray, third: np.ndarray) -> np.ndarray:
    """The unit direction of the shared skew.

    `units` and `third` are the rows' unit directions and third Hermite coefficients, as in
    `_stand_ins`.
    """
    direction = third @ units
    return direction / max(np.linalg.norm(direction), 1e-30)


def section(units: np.ndarray, third: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """The matrix left when one of the three arguments of these rows' cubic is `direction`."""
    return (units.T * (third * (units @ direction) / 6**0.5)) @ units
