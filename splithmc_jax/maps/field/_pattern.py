"""Find which entries of a Hessian are not zero, from about 5√d to 8√d gradients.

A deal divides the coordinates at random into √d groups, and moves each group at once. A coordinate
answers a group if its gradient then changes. Two coordinates may be linked only if, in every deal,
each answers the other's group.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..._support import checks
from ..._support.derivatives import Evaluate
from .._rules import FIELD, SCALES

# Spare deals are for when two links may cancel to within a dense part, or rounding.
_NUM_DEALS, _SPARE_DEALS = 4, 3
_LEAST_GROUPS = 32  # so that a row of ten links does not answer most groups
_SCATTER = 0.1  # the random offset from the start, at which a link may vanish by symmetry
_ROUNDING = 16  # epsilons of a gradient
# A link is this many times its row's lower quartile, which is a third of the sd of the row's dense
# part.
_STANDS_OUT = 20
# A row is busy if its squared dense part is this many times the usual one. A hub's is as many times
# larger again.
_BUSY = 8
_LEAST_SUM = 64  # terms. Fewer can be linked one by one.
# The iterations of `_sharpened`, and the least factor by which they lower a dense part.
_NUM_SHARPENINGS, _SHARPER = 3, 3
_NUM_BENDS = 16
_BYTES = 140  # that the search holds at its peak, for each entry of a deal


class Pattern(NamedTuple):
    """The Hessian is sparse, apart from the rows of the hubs and a term κ·vvᵀ for each sum."""

    links: Any  # a symmetric sparse matrix with a full diagonal, and no link to a hub
    hubs: np.ndarray  # among them are all that may be scales
    sums: np.ndarray  # (sums, d): each v
    is_blurred: bool  # whether the Hessian also has a slight dense part, beyond hubs and sums
    point: np.ndarray  # at which the pattern was found
    widths: np.ndarray  # each coordinate's rough sd at that point, given the others

    @property
    def is_diagonal(self) -> bool:
        """Whether the Hessian is diagonal, apart from sums and a few links found by chance.

        Sums do not count, since a low-rank Gaussian follows them too.
        """
        return not len(self.hubs) and self.links.nnz < 1.1 * len(self.point)


class _Deal(NamedTuple):
    groups: np.ndarray  # (d,): each coordinate's group, or -1 if it was held
    answers: np.ndarray  # (groups, d): the changes in the gradient, for each unit of the step
    steps: np.ndarray  # (d,), in that unit

    @property
    def diagonal(self) -> np.ndarray:
        own = self.answers[self.groups, np.arange(len(self.groups))]
        return np.abs(own / np.where(self.steps == 0, 1, self.steps))

    @property
    def floor(self) -> np.ndarray:
        """The size of each row's dense part, which is zero if the row has few links."""
        return np.quantile(np.abs(self.answers), 0.25, axis=0, method="lower")


class _Prober:
    def __init__(self, evaluate: Evaluate, point: np.ndarray, epsilon: float) -> None:
        self._evaluate, self._point, self.epsilon = evaluate, point, epsilon
        self._step = epsilon**0.125  # in the target's own units, since no width is known yet
        self.is_coarse = np.zeros(len(point), bool)  # rows in which rounding may hide links

    def answers(self, directions: np.ndarray) -> np.ndarray:
        """Roughly minus the Hessian times each row, with what may be rounding set to zero."""
        points = self._point + self._step * np.vstack([0 * self._point, directions])
        first, *others = gradients = self._evaluate(points)[1]
        changes = first - np.array(others)
        noise = _ROUNDING * self.epsilon * np.median(abs(gradients), axis=0)
        self.is_coarse = (
            noise > _ROUNDING * np.quantile(noise, 0.9) + self._step * self.epsilon**0.5
        )
        return np.where(np.abs(changes) <= noise, 0, changes / self._step)

    def deal(self, held: np.ndarray, rng: np.random.Generator, num_groups: int = 0) -> _Deal:
        size = len(self._point)
        groups = rng.permutation(size) % max(num_groups or math.ceil(size**0.5), _LEAST_GROUPS)
        steps = rng.choice([-1.0, 1.0], size) * rng.uniform(0.5, 1, size)
        groups[held], steps[held] = -1, 0
        directions = (groups == np.arange(groups.max() + 1)[:, None]) * steps
        return _Deal(groups, self.answers(directions), steps)


def _without_sums(deal: _Deal, sums: np.ndarray, epsilon: float) -> _Deal:
    """The deal with each sum's part subtracted from its answers.

    Most terms of a sum answer a group through that sum alone, so a median finds that part.
    """
    answers = deal.answers.copy()
    for weights in sums:
        terms = np.flatnonzero(weights)
        part = np.outer(np.median(answers[:, terms] / weights[terms], axis=1), weights[terms])
        rest = answers[:, terms] - part
        answers[:, terms] = rest * (np.abs(rest) > math.sqrt(epsilon) * np.abs(part))
    return deal._replace(answers=answers)


def _find_sums(deal: _Deal, epsilon: float, rng: np.random.Generator) -> np.ndarray:
    """Find the weights v of each term κ·vvᵀ in the Hessian, as (sums, d).

    The terms of a sum answer every group, all in the same proportions, as the group moves the sum.
    If most terms have one weight, the others are left out: they are a dropped term's neighbours,
    and so are hubs.
    """
    sums = np.zeros((0, len(deal.groups)))
    for _ in range(FIELD.most_sums):
        rest = _without_sums(deal, sums, epsilon)
        if len(busy := np.flatnonzero(rest.floor)) < _LEAST_SUM:
            break
        answers = rest.answers[:, busy]
        shared = answers[:, rng.choice(len(busy))]
        weights = np.nanmedian(answers / shared[:, None], axis=0)
        shared = np.nanmedian(answers / weights, axis=1)
        weights = np.nanmedian(ratios := answers / shared[:, None], axis=0)
        is_term = np.quantile(np.abs(ratios / weights - 1), 0.25, axis=0) < math.sqrt(epsilon)
        if is_term.sum() < _LEAST_SUM:
            continue
        is_usual = np.isclose(np.abs(weights), np.median(np.abs(weights[is_term])), epsilon**0.25)
        is_term &= is_usual | (2 * (is_usual & is_term).sum() < is_term.sum())
        weights = np.bincount(busy, np.where(is_term, weights, 0), sums.shape[1])
        stiffness = shared / np.bincount(deal.groups, deal.steps * weights)
        is_own = np.median(np.abs(stiffness / np.median(stiffness) - 1)) < 0.5
        sums = np.vstack([sums, weights]) if is_own else sums
    return sums


def _business(deal: _Deal) -> np.ndarray:
    """How busy each row is: over 1 if it has too many links for groups to tell apart.

    A rotation, as in `ZeroSumNormal`, gives every row a dense part. That is too slight to matter.
    """
    diagonal, (count, size) = deal.diagonal, deal.answers.shape
    strength = deal.floor**2 * count / (diagonal * np.median(diagonal) + 1e-300)
    return strength / (min(size**-0.75, _BUSY * np.median(strength)) + 1e-300)


def _sharpened(deal: _Deal) -> _Deal:
    """The deal without the low-rank part that a rotation leaves, fitted to the small entries."""
    floor, fit = deal.floor + 1e-300, np.zeros(deal.answers.shape)
    for _ in range(_NUM_SHARPENINGS):
        rest = deal._replace(answers=deal.answers - fit)
        usual = (fit + rest.answers * (np.abs(rest.answers) < _STANDS_OUT / 2 * rest.floor)) / floor
        axes = np.linalg.eigh(usual @ usual.T)[1][:, -2:]
        fit = axes @ (axes.T @ usual) * floor
    return deal._replace(answers=deal.answers - fit)


def _links(deals: list[_Deal], floor: np.ndarray) -> Any:
    """The sparse matrix of links among the coordinates that were dealt.

    Each deal beyond `_NUM_DEALS` lets a link miss one answer.
    """
    replies = [(np.abs(x.answers) > _STANDS_OUT * floor) & (x.groups >= 0) for x in deals]
    spare, size, groups = len(deals) - _NUM_DEALS, len(deals[0].groups), np.arange(len(replies[0]))
    candidates: Any = sum(
        sparse.csr_array(reply.T) @ sparse.csr_array(deal.groups == groups[:, None])
        for deal, reply in zip(deals[: 1 + bool(spare)], replies, strict=False)
    )
    rows, columns = candidates.nonzero()
    misses = np.zeros(len(rows), np.int8)
    for deal, reply in zip(deals, replies, strict=True):
        misses += ~reply[deal.groups[columns], rows]
        misses += ~reply[deal.groups[rows], columns]
        rows, columns, misses = (x[misses <= spare] for x in (rows, columns, misses))
    return sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), (size, size))


def _benders(
    evaluate: Evaluate, point: np.ndarray, widths: np.ndarray, hubs: list[int], rng: Any
) -> np.ndarray:
    """The coordinates whose gradient holds a sum of squares of others, as a scale's does.

    The sd of only a few effects has too few links to be found as a hub in any other way.
    """
    is_moved = rng.random((_NUM_BENDS, len(point))) < 0.5
    is_moved[:, hubs] = False
    moves = _SCATTER * is_moved * rng.choice([-1.0, 1.0], is_moved.shape)
    gradients = evaluate(point + np.vstack([moves, -moves, 0 * point]))[1]
    bends = (gradients[:-1].reshape(2, *moves.shape) - gradients[-1]).sum(0)
    scores = np.nan_to_num(np.abs((bends * ~is_moved).mean(0)) * (2 * widths / _SCATTER) ** 2)
    scores[hubs] = 0
    return np.argsort(-scores)[
        : min((scores > 1 + 3 * np.quantile(scores, 0.9)).sum(), SCALES.most)
    ]


def _alone(
    prober: _Prober, deal: _Deal, sums: np.ndarray, rows: np.ndarray
) -> Iterator[np.ndarray]:
    """Yield these rows of the Hessian, each probed alone, less any sums that it is a term of."""
    for first in range(0, len(rows), len(deal.answers)):
        part = rows[first : first + len(deal.answers)]
        whole = deal._replace(answers=prober.answers(part[:, None] == np.arange(len(deal.groups))))
        rest = _without_sums(whole, sums, prober.epsilon)
        yield from np.where(sums[:, part].any(0)[:, None], rest.answers, whole.answers)


def is_worth_searching(
    evaluate: Evaluate, start: np.ndarray, epsilon: float, rng: np.random.Generator
) -> bool:
    """Whether the search fits in memory, and a small deal shows any link at all."""
    if _BYTES * len(start) ** 1.5 > checks.memory_limit():
        return False
    prober = _Prober(evaluate, start + _SCATTER * rng.uniform(-1, 1, len(start)), epsilon)
    deal = prober.deal(np.zeros(0, int), rng, _LEAST_GROUPS)
    return bool((deal.answers * (deal.groups != np.arange(_LEAST_GROUPS)[:, None])).any())


def find_pattern(
    evaluate: Evaluate, start: np.ndarray, epsilon: float, rng: np.random.Generator
) -> Pattern | None:
    """Find the Hessian's pattern near `start`, or return None if it is not sparse or not finite.

    The first √d gradients are usually enough to show a dense Hessian.
    """
    size = len(start)
    prober = _Prober(evaluate, point := start + _SCATTER * rng.uniform(-1, 1, size), epsilon)
    if not np.isfinite((first := prober.deal(np.zeros(0, int), rng)).answers).all():
        return None
    sums = _find_sums(first, epsilon, rng)
    business = _business(first := _without_sums(first, sums, epsilon))
    business[prober.is_coarse] = np.inf
    if len(busy := np.flatnonzero(business > 1)) > min(FIELD.most_busy, size / 2):
        return None
    is_blurred = int(np.count_nonzero(first.floor)) > len(busy)
    if is_blurred and np.sum(_sharpened(first).floor > first.floor / _SHARPER) > size / 2:
        return None  # the dense part is not of low rank, so it is a great many links
    count = _NUM_DEALS + _SPARE_DEALS * (is_blurred or epsilon > 1e-10)
    deals = [_without_sums(prober.deal(busy, rng), sums, epsilon) for _ in range(count)]
    floor = np.min([x.floor for x in (first, *deals)], axis=0)
    if is_blurred:
        deals, floor = [_sharpened(x) for x in deals], floor / _SHARPER
    if np.count_nonzero(deals[0].answers * (floor == 0)) > FIELD.most_weights:
        return None
    links, diagonal = _links(deals, floor).tolil(), np.median([x.diagonal for x in deals], axis=0)

    hubs, is_apart, num_hubs = [], np.ones(size, bool), np.zeros(size)
    for index, row in zip(
        busy.tolist(), map(np.abs, _alone(prober, first, sums, busy)), strict=True
    ):
        diagonal[index] = row[index]
        if business[index] > _BUSY and np.count_nonzero(row) > FIELD.hub_share * size:
            hubs.append(index)
            num_hubs += row > 0
            is_apart = min(is_apart, row == 0, key=np.count_nonzero)
        else:
            links[index, np.flatnonzero(row > _STANDS_OUT / 4 * np.quantile(row, 0.75))] = True
    if len(hubs) > FIELD.most_hubs or not (diagonal > 0).any():
        return None
    widths = np.where(diagonal > 0, diagonal, np.median(diagonal[diagonal > 0])) ** -0.5
    # The fullest hub is linked to all that the data touch. A coordinate that it misses, but that
    # several other hubs reach, may be their sd.
    is_apart &= num_hubs > 1
    apart = np.flatnonzero(is_apart & (is_apart.sum() <= SCALES.most))
    chosen = np.unique(np.r_[hubs, apart, _benders(evaluate, point, widths, hubs, rng)]).astype(int)
    mask = sparse.diags_array(np.isin(np.arange(size), chosen, invert=True), dtype=bool)
    links = mask @ (links + links.T) @ mask + sparse.eye_array(size, dtype=bool)
    return Pattern(links.tocsr(), chosen, sums, is_blurred, point, widths)
