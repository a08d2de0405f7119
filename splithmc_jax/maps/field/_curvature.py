"""Minus the Hessian at one point, from differences of gradients, as a factorised precision."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..._support.derivatives import Evaluate
from ..._support.tasks import Task, run_alone
from .._rules import FIELD
from ._graph import Elimination
from ._pattern import Pattern

_DAMPINGS = (0.0, 1e-3, 0.03, 1.0, 30.0, 1e3)  # shares of the diagonal that are added, in turn
# The steps of power iteration, and the ratio of the true curvature to the precision's above which a
# direction becomes a sum.
_NUM_POWERS, _STIFF = 8, 3.0
# Turn off SuperLU's blocking, as most columns are too short to gain from it.
_NO_BLOCKS = {"relax": 1, "panel_size": 1}
_AS_IT_STANDS = {"SymmetricMode": True, "Equil": False}


class StiffSum(NamedTuple):
    """A term κ·vvᵀ of the precision, with v as `weights`.

    `direction` is the covariance without this term, times v.
    """

    weights: np.ndarray
    direction: np.ndarray
    share: float  # the sd of vᵀx with this term, over its sd without


class Precision(NamedTuple):
    """Minus the Hessian, factorised. Vectors are in the target's coordinates, on the last axis.

    The field's precision given the hubs is LDLᵀ plus the `sums`. The hubs' precision, with the
    field following them, is `curvature`.
    """

    order: np.ndarray
    factor: Any  # from SciPy's `splu`
    pivots: np.ndarray
    sums: tuple[StiffSum, ...] = ()
    ridges: Any = None  # (hubs, d): a unit move of each hub, with the shift of the field's mode
    curvature: Any = None  # (hubs, hubs), along the ridges
    is_damped: bool = False

    def with_sum(self, weights: np.ndarray, direction: np.ndarray, share: float) -> "Precision":
        return self._replace(sums=(*self.sums, StiffSum(weights, direction, share)))

    def solve(self, forces: np.ndarray) -> np.ndarray:
        """The field's covariance times `forces`, with the hubs held."""
        moves = np.zeros(forces.shape)
        moves[..., self.order] = self.factor.solve(forces[..., self.order].T).T
        for weights, direction, share in self.sums:
            amounts = (1 - share**2) * (forces @ direction) / (weights @ direction)
            moves -= np.multiply.outer(amounts, direction)
        return moves

    def color(self, noise: np.ndarray) -> np.ndarray:
        """Turn standard normal noise into draws of the field around zero, with the hubs held."""
        moves, scaled = np.zeros(noise.shape), noise[..., self.order] * np.sqrt(self.pivots)
        moves[..., self.order] = self.factor.solve(self.factor.L @ scaled.T).T
        for weights, direction, share in self.sums:
            amounts = (1 - share) * (moves @ weights) / (weights @ direction)
            moves -= np.multiply.outer(amounts, direction)
        return moves

    def root(self, free: np.ndarray) -> np.ndarray:
        """Rows that span the moves of the `free` hubs, each one sd long.

        Where the density curves upwards, the curvature's absolute value is used.
        """
        curvature = self.curvature[np.ix_(free, free)]
        scales = np.sqrt(np.abs(np.diagonal(curvature))) + 1e-150
        values, axes = np.linalg.eigh(curvature / np.outer(scales, scales))
        return (axes / np.sqrt(np.maximum(np.abs(values), 1e-12))).T / scales @ self.ridges[free]

    def solver(self, free: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """A function like `solve`, for the field and the `free` hubs together."""
        root = self.root(free)
        return lambda forces: self.solve(forces) + forces @ root.T @ root

    def log_determinant(self, free: np.ndarray) -> float:
        """The log determinant over the field and `free` hubs. NaN if damped or not definite."""
        sign, hubs = np.linalg.slogdet(curvature := self.curvature[np.ix_(free, free)])
        scales = np.sqrt(np.abs(np.diagonal(curvature))) + 1e-150
        is_definite = (
            sign > 0 and (np.linalg.eigvalsh(curvature / np.outer(scales, scales)) > 0).all()
        )
        field = np.log(self.pivots).sum() - 2 * sum(np.log(x.share) for x in self.sums)
        return float(field + hubs) if is_definite and not self.is_damped else np.nan


def _factorised(order: np.ndarray, matrix: Any) -> Precision | None:
    """Factorise a matrix with the least damping that makes it positive definite, or return None."""
    sizes = np.abs(matrix.diagonal())
    for damping in _DAMPINGS:
        damped = (
            matrix + sparse.diags_array(damping * (sizes + sizes.mean())) if damping else matrix
        )
        try:
            factor = splu(damped.tocsc(), "NATURAL", 0.0, **_NO_BLOCKS, options=_AS_IT_STANDS)
        except RuntimeError:  # a pivot of exactly zero
            continue
        pivots, places = factor.U.diagonal(), np.arange(len(order))
        if (pivots > 0).all() and (factor.perm_r == places).all():
            return Precision(order, factor, pivots, is_damped=damping > 0)
    return None


class Curvature:
    """Measures a `Precision`, at a gradient for each colour and each sum, and two for each hub."""

    def __init__(
        self, evaluate: Evaluate, pattern: Pattern, plan: Elimination, dtype: np.dtype, rng: Any
    ) -> None:
        self.evaluate, self.hubs, self.plan, self._dtype = evaluate, pattern.hubs, plan, dtype
        self.epsilon, size = float(np.finfo(dtype).eps), len(pattern.widths)
        self._is_in_field = np.isin(np.arange(size), plan.order)
        self._sums = pattern.sums * self._is_in_field
        self._stiff = list[np.ndarray]()  # further sums, which `with_stiff_sums` finds
        self._signs = rng.choice([-1.0, 1.0], size)  # so that links which were missed cancel
        self._is_moved = np.zeros((plan.colours.max() + 1, size), bool)
        self._is_moved[plan.colours, plan.order] = True
        alone = np.r_[np.abs(self._sums).argmax(1), self.hubs]
        self._is_moved = np.vstack([self._is_moved, alone[:, None] == np.arange(size)])

    def rounded(self, vectors: np.ndarray) -> np.ndarray:
        return vectors.astype(self._dtype).astype(float)

    def reach(self, x: np.ndarray, widths: np.ndarray) -> float:
        """The length of a finite difference, in sds. It is long only if rounding blurs it."""
        return np.clip(10 * np.sqrt(self.epsilon * (1 + np.max(np.abs(x) / widths))), 0.01, 1)

    def _balanced(self, steps: np.ndarray) -> np.ndarray:
        """Shorten the steps so that no colour moves a sum, whose force would drown the links."""
        order, colours = self.plan.order, self.plan.colours
        for weights in (*self._sums, *self._stiff):
            pushes = (steps * weights)[order]
            own, opposite = (
                np.bincount(2 * colours + (pushes < 0), abs(pushes), 2 * colours.max() + 2)[
                    2 * colours + x
                ]
                for x in (pushes < 0, pushes >= 0)
            )
            steps[order] *= np.where(pushes * opposite != 0, np.minimum(opposite / own, 1), 1)
        return steps

    def _times(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """Minus the field's Hessian at x, times a direction that is about one sd long."""
        ahead, behind = self.evaluate(x + np.outer([0.1, -0.1], direction))[1]
        return self._is_in_field * (behind - ahead) / 0.2

    def has_soft_direction(self, x: np.ndarray, precision: Precision, rng: Any) -> bool:
        """Whether the field is far wider in some direction than `precision` says.

        No draw of the layer would show that, and chains would creep along it. Each step removes
        the part of a random force whose curvature is once or twice the precision's.
        """
        force, ratio = np.zeros(len(x)), 1.0
        force[precision.order] = rng.normal(size=len(precision.order)) * np.sqrt(precision.pivots)
        for curvature in (1, 2) * _NUM_POWERS:
            size = np.sqrt(force @ (direction := precision.solve(force)))
            product = self._times(x, direction / size)
            force, ratio = force / size - product / curvature, product @ direction / size
        return ratio < 1 / _STIFF**2

    def with_stiff_sums(
        self, x: np.ndarray, precision: Precision, widths: np.ndarray, rng: Any
    ) -> Precision:
        """Add the directions that are far stiffer than `precision` says, as sums from now on.

        A slight dense part of the Hessian may add up to much in one direction, which power
        iteration finds. Its force spoilt the links, so they are measured again before the next
        search, which would otherwise take their errors for another sum.
        """
        for _ in range(FIELD.most_sums):
            direction = precision.color(rng.normal(size=len(x)))
            for _ in range(_NUM_POWERS):
                direction = precision.solve(weights := self._times(x, direction))
                weights = weights / (size := np.sqrt(weights @ direction))
                direction = direction / size
            if not size > _STIFF:
                break
            self._stiff.append(weights)
            task = self.at(x, self.evaluate(x[None])[1][0], widths)
            if (found := run_alone(self.evaluate, task)) is None:
                break
            precision = found[0]
        return precision

    def at(
        self, x: np.ndarray, gradient: np.ndarray, widths: np.ndarray
    ) -> Task[tuple[Precision, np.ndarray] | None]:
        """The precision at x, and new `widths` from its diagonal.

        Returns None if a gradient is not finite, or if no damping makes the matrix definite.
        """
        (order, _, colours, rows, columns), hubs = self.plan, self.hubs
        reach = self.reach(x, widths)
        steps = self.rounded(x + reach * self._balanced(widths * self._signs)) - x
        moves = self._is_moved * steps
        answers = gradient - (yield x + moves)[1]
        if not np.isfinite(answers).all():
            return None
        first_hub, stiffness = len(answers) - len(hubs), []
        for place, weights in enumerate(self._sums, first_hub - len(self._sums)):
            terms, pushes = np.flatnonzero(weights), moves[:first_hub] @ weights
            stiffness.append(np.median(answers[place, terms] / weights[terms]) / pushes[place])
            answers[:first_hub] -= stiffness[-1] * np.outer(pushes, weights)
        entries = answers[colours[columns], order[rows]] / steps[order[columns]]
        entries[rows == columns] /= 2
        half = sparse.csc_array((entries, (rows, columns)), (len(order),) * 2)
        if (precision := _factorised(order, matrix := half + half.T)) is None:
            return None
        for weights, kappa in zip(self._sums, stiffness, strict=True):
            direction = precision.solve(weights)
            if not (gain := 1 + kappa * weights @ direction) > 0:  # a negative κ widens the sum
                precision, gain = precision._replace(is_damped=True), 1.0
            share = gain**-0.5
            precision = precision.with_sum(weights, direction, share)

        for weights in self._stiff:
            direction = precision.solve(weights)
            step = reach * direction / np.sqrt(weights @ direction)
            _, (ahead,) = yield (x + step)[None]
            share = max((gradient - ahead) @ step / reach**2, 1) ** -0.5
            precision = precision.with_sum(weights, direction, share)

        products, widths = answers[first_hub:] / steps[hubs, None], widths.copy()
        diagonal = np.abs(np.r_[matrix.diagonal(), products[np.arange(len(hubs)), hubs]])
        widths[np.r_[order, hubs]] = np.where(
            diagonal > 0, diagonal**-0.5, widths[np.r_[order, hubs]]
        )
        ridges = self._is_moved[first_hub:] - precision.solve(products)
        # The curvature along a ridge is a small difference of large numbers, so it is measured.
        guesses = np.abs((ridges * products).sum(1))[:, None]
        lengths = reach * np.clip(guesses**-0.5, widths[hubs, None], 100 * widths[hubs, None])
        curvature = (gradient - (yield x + lengths * ridges)[1]) / lengths @ ridges.T
        if not np.isfinite(curvature).all():
            return None
        return precision._replace(ridges=ridges, curvature=(curvature + curvature.T) / 2), widths
