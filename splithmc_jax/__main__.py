"""The demo: sample one of the paper's posteriors, then compare with the paper's methods."""

import argparse
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax

import splithmc_jax as shmc

from .kernels._paper import paper_kernels


def _at_least(minimum: int) -> Callable[[str], int]:
    def whole_number(text: str) -> int:
        if int(text) < minimum:
            raise argparse.ArgumentTypeError(f"must be at least {minimum}, not {text}")
        return int(text)

    return whole_number


def _report(name: str, run: Any, seconds: float) -> None:
    ess, stats = shmc.diagnostics.worst_ess(run.draws), run.stats
    per_gradient, acceptance = ess / stats["gradient_cost"].sum(), stats["acceptance_rate"].mean()
    print(f"{name:<22}{acceptance:>11.2f}{ess:>11.0f}{per_gradient:>14.4f}{ess / seconds:>12.0f}")


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m splithmc_jax", description=__doc__)
    parser.add_argument("--dataset", choices=shmc.datasets.NAMES, default="simulated")
    parser.add_argument("--chains", type=_at_least(1), default=16, metavar="N")
    parser.add_argument("--draws", type=_at_least(10), default=400, metavar="N", help="per chain")
    options = parser.parse_args(arguments)
    try:
        X, y = shmc.datasets.load(options.dataset)
    except (OSError, ValueError) as error:
        print(error, file=sys.stderr)
        return 1

    print(f"Logistic regression on {options.dataset}: {len(X):,} rows, {X.shape[1]} covariates\n")
    model = shmc.models.logistic(X, y)
    result = shmc.sample(0, model, num_chains=options.chains, num_draws=options.draws)
    print(result.summary())

    print("\nAgainst the paper's methods, at its settings. Times leave out compilation.\n")
    print(f"{'':<22}{'acceptance':>11}{'worst ESS':>11}{'ESS/gradient':>14}{'ESS/second':>12}")
    mode = shmc.find_map(model)
    kernels = paper_kernels(options.dataset, model, mode)
    gaussian = shmc.laplace(model, mode.position)
    kernels["preconditioned split"] = shmc.gaussian_split_hmc(model, gaussian, 1.745 / 2, 2)
    starts = jax.tree.map(lambda draws: draws[:, -1], result.draws)
    for name, kernel in kernels.items():
        run = jax.jit(shmc.run_chains, static_argnums=3)
        compiled = run.lower(1, kernel, starts, options.draws).compile()
        began = time.perf_counter()
        chains = jax.block_until_ready(compiled(1, kernel, starts))
        _report(name, chains, time.perf_counter() - began)
    _report("sample", result, result.costs["sampling"].seconds)
    return 0


if __name__ == "__main__":
    sys.exit(main())
