"""A bijection of a few scales, each of which may have any shape and depend on the earlier ones."""

from typing import Any

import numpy as np

from ..._support.arrays import Array, along_last, matmul, namespace, pytree, rescale
from ..._support.varying import scan

KNOTS = np.linspace(-5, 5, 81, dtype=np.float32)
_SHARPNESS = 6.0  # of the step at a knot. Sharper steps would make the slope ripple between knots.
_NUM_BISECTIONS = 60


def _steps(z: Array) -> tuple[Array, Array]:
    """A smooth unit step at each knot, less its value at zero, and its slope.

    The first and the last are ramps, which go on rising by one for each gap between knots.
    """
    xp, knots, rate = namespace(z), KNOTS.astype(z.dtype), 1 / float(KNOTS[1] - KNOTS[0])
    offsets = _SHARPNESS * (z[..., None] - along_last(knots, z[..., None]))
    bends = xp.tanh(offsets)
    steps = (bends - along_last(np.tanh(-_SHARPNESS * knots), bends)) / 2
    side = along_last(np.sign(knots) * (np.abs(knots) == knots[-1]), bends)
    ramps = side * xp.logaddexp(2 * side * offsets, 0) * (rate / 2 / _SHARPNESS)
    slopes = xp.where(side == 0, _SHARPNESS * (1 - bends**2), rate * (1 + side * bends)) / 2
    return xp.where(side == 0, steps, ramps), slopes


@pytree
class Paths:
    """g = centre + Σⱼ sizeⱼ·pathⱼ(zⱼ), where a path is a line with a small step at each knot.

    Path j rises in gⱼ, and moves no earlier scale. Its size depends on the earlier z alone. So the
    Jacobian is triangular.
    """

    centre: Array  # (k,)
    lines: Array  # (k, k): a row for each path
    rises: Array  # (k, knots, k)
    growths: Array  # (k, knots, k): the steps in the log sizes, as `rises` are those in g

    def forward(self, z: Array) -> tuple[Array, Any]:
        xp, (steps, slopes) = namespace(self, z), _steps(z)
        count, flat = len(self.centre), (*z.shape[:-1], self.growths[..., :1].size)
        log_sizes = matmul(steps.reshape(flat), self.growths.reshape(flat[-1], count))
        sizes = xp.exp(log_sizes)
        bends = matmul(
            (sizes[..., None] * steps).reshape(flat), self.rises.reshape(flat[-1], count)
        )
        own = along_last(xp.diagonal(self.rises, axis1=0, axis2=2).T, slopes)
        slopes = (slopes * own).sum(-1) + along_last(xp.diagonal(self.lines), z)
        g = along_last(self.centre, z) + matmul(sizes * z, self.lines) + bends
        return g, (log_sizes + xp.log(slopes)).sum(-1)

    def inverse(self, g: Array) -> Array:
        """Solve for z by bisection, one scale after another."""
        xp, places = namespace(self, g), np.eye(len(self.centre), dtype=g.dtype)

        def halve(state: tuple[Array, Array], _: Array) -> tuple[Any, None]:
            z, step = state
            return (z + step * xp.sign(g - self.forward(z)[0]), step / 2), None

        def solve(z: Array, place: Array) -> tuple[Array, None]:
            gaps = xp.abs(rescale(g - self.forward(z)[0], 1 / xp.diagonal(self.lines)))
            widest = xp.exp(xp.abs(self.growths).sum((0, 1)))
            first = z, rescale(gaps, place * widest / 2)
            return scan(halve, first, np.arange(_NUM_BISECTIONS))[0][0], None

        return scan(solve, xp.zeros_like(g), places)[0] if len(places) else g
