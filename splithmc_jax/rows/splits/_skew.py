"""One cheap force for the skew that the rows share.

What the lines miss is mostly a cubic in the whitened point z. About half of that cubic involves a
single direction, such as the one in which all coefficients grow together and the posterior widens.
That half has the form (direction·z)·(zᵀ·matrix·z), so its force costs one d×d product.
"""

from ..._support.arrays import Array, matmul, namespace, pytree, rescale


@pytree
class Skew:
    direction: Array
    matrix: Array
    mean_force: Array  # the mean under the Gaussian, subtracted because the lines include it

    @classmethod
    def of(cls, direction: Array, section: Array) -> "Skew":
        """Build the skew from a `section` of the cubic.

        Terms in which the direction comes more than once are counted only once.
        """
        xp = namespace(direction, section)
        twice = xp.outer(direction, matmul(section, direction))
        matrix = (
            3 * section - 1.5 * (twice + twice.T) + twice.trace() * xp.outer(direction, direction)
        )
        return cls(direction, matrix, matrix.trace() * direction + 2 * matmul(matrix, direction))

    def force(self, point: Array) -> Array:
        bent = matmul(point, self.matrix)
        force = self.direction * (bent * point).sum() + 2 * (self.direction * point).sum() * bent
        return force - self.mean_force


def main_direction(units: Array, third: Array) -> Array:
    """The unit direction of the shared skew.

    `units` and `third` are the rows' unit directions and third Hermite coefficients, as in
    `_stand_ins`.
    """
    direction = matmul(third, units)
    return direction / (namespace(direction).linalg.norm(direction) + 1e-30)


def section(units: Array, third: Array, direction: Array) -> Array:
    """The matrix left when one of the three arguments of these rows' cubic is `direction`."""
    return matmul(rescale(units.T, third * matmul(units, direction) / 6**0.5), units)
