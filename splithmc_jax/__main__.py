"""The demo: a regression, a funnel, tall data and many data sets, each beside its known answer."""

import argparse
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import splithmc_jax as shmc

from ._paper import paper_kernels

_TALL_ROWS, _TALL_COLUMNS = 1_000_000, 10
_FUNNEL_SIZE, _FUNNEL_SD = 10, 3.0
_SETS, _SET_ROWS = 1000, 20


def _at_least(minimum: int) -> Callable[[str], int]:
    def whole_number(text: str) -> int:
        if int(text) < minimum:
            raise argparse.ArgumentTypeError(f"must be at least {minimum}, not {text}")
        return int(text)

    return whole_number


def _fit(options: argparse.Namespace, title: str, *target: Any) -> shmc.Result:
    print(title, flush=True)
    began = time.perf_counter()
    result = shmc.sample(0, *target, num_chains=options.chains, num_draws=options.draws)
    if not (result.complete and result.tuning):
        sys.exit("The demo was interrupted.")
    seconds, ess = time.perf_counter() - began, shmc.diagnostics.worst_ess(result.draws)
    print(
        f"   {result.tuning.method}: {ess:,.0f} effective draws in {seconds:.1f} s with compiling"
    )
    return result


def _simulate(num_rows: int, coef: np.ndarray) -> shmc.models.Regression:
    rng = np.random.default_rng(0)
    X = rng.standard_normal((num_rows, len(coef)), np.float32)
    return shmc.models.logistic(X, rng.logistic(size=num_rows) < X @ coef)


def _compare(name: str, draws: np.ndarray, truth: str) -> None:
    print(f"   {name:<9} mean {draws.mean():7.3f}   sd {draws.std():6.3f}   ({truth})")


def _regression(options: argparse.Namespace) -> None:
    coef, title = np.array([2.0, -1.0, 0.0]), "1. A logistic regression on 300 simulated rows"
    draws = _fit(options, title, _simulate(300, coef)).draws["coef"]
    for index, value in enumerate(coef):
        _compare(f"coef[{index}]", draws[..., index], f"simulated with {value:g}")


def _funnel(options: argparse.Namespace) -> None:
    def logdensity(position: dict[str, jax.Array]) -> jax.Array:
        v, x = position["v"], position["x"]
        return norm.logpdf(v, 0, _FUNNEL_SD) + norm.logpdf(x, 0, jnp.exp(v / 2)).sum()

    title = f"\n2. Neal's funnel: v is the log variance of {_FUNNEL_SIZE - 1} other parameters"
    result = _fit(options, title, logdensity, {"v": 0.0, "x": np.zeros(_FUNNEL_SIZE - 1)})
    _compare("v", result.draws["v"], f"exactly 0 and {_FUNNEL_SD:g}")


def _tall(options: argparse.Namespace) -> None:
    coef = np.linspace(0.5, -0.5, _TALL_COLUMNS)
    title = f"\n3. Tall data: a logistic regression on {_TALL_ROWS:,} rows and {len(coef)} columns"
    result = _fit(options, title, _simulate(_TALL_ROWS, coef))
    _compare("coef[0]", result.draws["coef"][..., 0], f"simulated with {coef[0]:g}")
    rows = 2 * _TALL_ROWS * result.stats["gradient_cost"].mean()  # a pass of values costs a half
    print(f"   A draw read {rows:,.0f} rows on average, and the chain is still exact.")


def _many(_: argparse.Namespace) -> None:
    def target(counts: jax.Array) -> Callable[[jax.Array], jax.Array]:
        return lambda x: norm.logpdf(x) + jnp.sum(counts * x - jnp.exp(x))

    print(f"\n4. {_SETS:,} data sets of {_SET_ROWS} counts, each with its own rate", flush=True)
    rng, began = np.random.default_rng(0), time.perf_counter()
    truth = rng.standard_normal(_SETS)
    many = shmc.sample_many(0, target, rng.poisson(np.exp(truth), (_SET_ROWS, _SETS)).T, 0.0)
    if not many.complete:
        sys.exit("The demo was interrupted.")
    print(f"   {many.ok.sum():,} converged in {time.perf_counter() - began:.1f} s with compiling")
    low, high = np.quantile(many.draws, [0.05, 0.95], axis=(1, 2))
    print(
        f"   {np.mean((low < truth) & (truth < high)):.1%} of the 90% intervals hold the true rate."
    )


def _against_the_paper(options: argparse.Namespace, X: np.ndarray, y: np.ndarray) -> None:
    title = f"Logistic regression on {options.dataset}: {len(X):,} rows, {X.shape[1]} covariates"
    _fit(options, title, model := shmc.models.logistic(X, y))
    print("\nAgainst the paper's methods, at its settings. The rates leave out compiling.\n")
    mode = shmc.find_map(model)
    kernels = paper_kernels(options.dataset, model, mode)
    gaussian = shmc.laplace(model, mode.position)
    kernels["preconditioned split"] = shmc.gaussian_split_hmc(model, gaussian, 1.745 / 2, 2)
    tuned = shmc.warmup(0, model, num_chains=options.chains)
    kernels["sample"] = tuned.kernel
    print(shmc.compare(1, kernels, tuned.positions, options.draws))


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m splithmc_jax", description=__doc__)
    parser.add_argument(
        "--dataset",
        choices=shmc.datasets.NAMES,
        help="instead, compare with the paper's methods on one of its problems",
    )
    parser.add_argument("--chains", type=_at_least(1), default=16, metavar="N")
    parser.add_argument("--draws", type=_at_least(10), default=400, metavar="N", help="per chain")
    options = parser.parse_args(arguments)
    if options.dataset is None:
        for example in (_regression, _funnel, _tall, _many):
            example(options)
        return 0
    try:
        X, y = shmc.datasets.load(options.dataset)
    except (OSError, ValueError) as error:
        print(error, file=sys.stderr)
        return 1
    _against_the_paper(options, X, y)
    return 0


if __name__ == "__main__":
    sys.exit(main())
