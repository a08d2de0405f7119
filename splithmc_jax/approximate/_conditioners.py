"""Choose the coordinates that a learnt map conditions on, from draws and their gradients alone."""

import numpy as np

from ._scales import Sample, standardised

_FEW = 12  # with no more coordinates than this, all are conditioners
_MOST, _MOST_HUBS = 64, 4
_MAX_COLUMNS = 512  # of gradients that are looked at
_LEAST_SCORE, _LEAST_HUB_SCORE = 0.03, 0.3  # sums of squared correlations
_STANDS_OUT = 4  # times a low score, which shows the noise in all of them
_LEAST_NEWS = 0.2  # a coordinate that those chosen explain better than this says little more
_MAX_KURTOSIS = 15  # an exponential tail gives at most 6, and a few thousand draws add noise
_EXPLAINED = 0.1  # of the variance in a log size


def find_conditioners(draws: Sample, rng: np.random.Generator) -> list[int]:
    """Those that set the others' widths, and then those on which many others lean."""
    size = draws.vectors.shape[1]
    if size <= _FEW:
        return list(range(size))
    columns = np.sort(rng.permutation(size)[:_MAX_COLUMNS])
    scales = _scales(draws, columns)
    return scales + _hubs(draws, columns, scales) if scales else []


def _scores(squares: np.ndarray, columns: np.ndarray, chosen: list[int], count: int) -> np.ndarray:
    """For each coordinate, its squared correlations beyond chance with the others not chosen."""
    excess = np.maximum(squares - 4 / count, 0)
    excess[columns, np.arange(len(columns))] = excess[chosen] = 0
    return excess[:, ~np.isin(columns, chosen)].sum(1)


def _best(scores: np.ndarray, chosen: list[int], least: float) -> int | None:
    others = np.delete(scores, chosen)
    is_clear = len(others) > 2 and scores.max() > least + _STANDS_OUT * np.quantile(others, 0.25)
    return int(scores.argmax()) if is_clear else None


def _scales(draws: Sample, columns: np.ndarray) -> list[int]:
    """A gradient's size shows the curvature. Regress its logarithm on one coordinate at a time."""
    sizes = np.abs(draws.gradients[:, columns] - np.median(draws.gradients[:, columns], axis=0))
    sizes = standardised(np.log(sizes + 0.1 * np.median(sizes, axis=0) + 1e-300))
    vectors = standardised(draws.vectors)
    products, left = vectors.T @ sizes, np.ones(vectors.shape[1])
    axes = np.zeros((len(vectors), 0))
    chosen: list[int] = []
    while len(chosen) < _MOST:
        squares = products**2 / np.maximum(left, _LEAST_NEWS)[:, None]
        scores = _scores(squares, columns, chosen, len(vectors))
        if (index := _best(scores, chosen, _LEAST_SCORE)) is None:
            break
        axis = standardised(vectors[:, [index]] - axes @ (axes.T @ vectors[:, [index]]))
        shares = vectors.T @ axis
        products, left = products - shares @ (axis.T @ sizes), left - shares[:, 0] ** 2
        axes, chosen = np.hstack([axes, axis]), [*chosen, index]
    return chosen


def _hubs(draws: Sample, columns: np.ndarray, scales: list[int]) -> list[int]:
    """The correlations of gradients are minus the partial correlations of the coordinates."""
    gradients = standardised(draws.gradients)
    squares, chosen = (gradients.T @ gradients[:, columns]) ** 2, list(scales)
    for _ in range(_MOST_HUBS):
        scores = _scores(squares, columns, chosen, len(gradients))
        if (index := _best(scores, chosen, _LEAST_HUB_SCORE)) is None:
            break
        chosen.append(index)
    return chosen[len(scales) :]


def heavy_tailed(g: np.ndarray) -> list[int]:
    """Columns with heavy tails of their own, and not from another that sets their width."""
    g, found = standardised(g), []
    for column in np.flatnonzero(len(g) * (g**4).sum(0) - 3 > _MAX_KURTOSIS):
        size = standardised(np.log(np.abs(g[:, column] - np.median(g[:, column])) + 1e-12))
        others = np.delete(g, column, axis=1)
        if np.sum((others @ np.linalg.lstsq(others, size)[0]) ** 2) < _EXPLAINED:
            found.append(int(column))
    return found
