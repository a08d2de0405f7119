"""Seconds to reach a target ESS, in a first call and in a compiled one, beside other samplers.

A search first gives each sampler its best settings for each problem. Every run, in the search and
after it, has a fresh process to itself.
"""

import math
import signal
import subprocess
import warnings
from collections.abc import Callable

import jax

import splithmc_jax as shmc
from benchmarks import agreement, harness, references, samplers
from benchmarks.problems import headline
from benchmarks.samplers import Sampler, Settings

TARGET_ESS = 2000
_MARGIN = 1.2  # more draws than the search says are needed, since ESS varies from seed to seed
_MAX_ATTEMPTS = 4
_SEARCH_SEED = 99
_MAX_TRIAL_DRAWS = 10 * TARGET_ESS  # of all chains; after a stuck chain the estimate is far more
_PATIENCE, _MAX_SECONDS = 1.5, 150  # a trial ends when it has taken this much of the best, or this

_CHAINS = (1, 2, 4, 8, 16, 32, 64)
_BOTH = (False, True)
_NUTS = {
    "dense": _BOTH,
    "transposed": _BOTH,
    "acceptance": (0.6, 0.8, 0.95, 0.99),
    "warmup": (100, 200, 500, 1000, 2000),
    "chains": _CHAINS,
}
_HMC = {"transposed": _BOTH, "steps": (1, 2, 3, 4, 6, 8), "chains": _CHAINS}
# Where each sampler's search begins, and the values that it may try, in the order of trying.
SEARCHES: dict[str, tuple[Settings, dict[str, tuple]]] = {
    "sample": (Settings(chains=16, warmup=0, min_ess=TARGET_ESS), {"chains": _CHAINS}),
    "NumPyro": (Settings(samplers.CORES, warmup=500), _NUTS),
    "BlackJAX": (Settings(samplers.CORES, warmup=500), _NUTS),
    "nutpie": (Settings(samplers.CORES, warmup=200, dense=True), _NUTS),
    "Laplace HMC": (Settings(4, warmup=20), _HMC),
}


def _prepare(name: str, label: str, settings: Settings) -> tuple[Sampler, Callable]:
    """The sampler with its library imported, and the map from its draws to the judged ones."""
    problem = headline.load(name, settings.transposed)
    jax.config.update("jax_enable_x64", problem.is_float64)
    jax.devices()
    posterior = problem.posterior()
    if label == "sample" and problem.model:
        import formulaic  # noqa: F401

        return samplers.ours(problem.model, None, settings), problem.from_model
    if label == "sample":
        sampler = samplers.ours(lambda: posterior.logdensity, posterior.start, settings)
    elif label == "nutpie":
        sampler = samplers.nutpie_numba(problem, settings)
    else:
        build = {"NumPyro": samplers.numpyro_nuts, "BlackJAX": samplers.blackjax_nuts}
        sampler = build.get(label, samplers.laplace_hmc)(posterior, settings)
    return sampler, problem.constrain


def child(name: str, label: str, fields: list, seed: int, reference: dict, limit: float) -> dict:
    """With a `limit` in seconds this is a trial: it times only the compiled call, or is killed."""
    warnings.simplefilter("ignore", shmc.SamplingWarning)  # the agreement rule judges every run
    sampler, constrain = _prepare(name, label, Settings(*fields))
    is_separable = limit and hasattr(type(sampler), "compiled")
    first = harness.timed(lambda: (sampler.compiled if is_separable else sampler(seed)) and None)[1]
    signal.setitimer(signal.ITIMER_REAL, limit)
    run, seconds = harness.timed(lambda: sampler(seed))
    signal.setitimer(signal.ITIMER_REAL, 0)
    if seconds < 0.5:
        seconds = harness.median_seconds({"call": lambda: sampler(seed)}, 3)["call"]
    draws = constrain(run.draws)
    verdict, length = agreement.judge(draws, reference), draws.shape[1]
    return {"first_seconds": first, "seconds": seconds, "draws": length} | verdict._asdict()


def shortfall(run: dict) -> float:
    """How many times longer a run must be to reach the target ESS and a low enough R-hat."""
    if not (run["worst_z"] < agreement.MAX_Z and math.isfinite(run["worst_rhat"])):
        return math.inf
    disagreement = (run["worst_rhat"] ** 2 - 1) / (agreement.MAX_RHAT**2 - 1)
    return max(TARGET_ESS / run["worst_ess"], disagreement)


class Contest:
    def __init__(self, name: str, label: str, reference: dict) -> None:
        self._name, self._label, self._reference = name, label, reference
        self._first, self.ladders = SEARCHES[label]
        if not headline.load(name).is_regression:
            self.ladders = {field: x for field, x in self.ladders.items() if field != "transposed"}
            self._first = self._first._replace(acceptance=0.95)  # as is usual for a hierarchy
        self.trials: dict[Settings, tuple[float, float]] = {}  # seconds and draws, at the target

    def run(self, settings: Settings, seed: int, limit: float = 0) -> dict:
        arguments = self._name, self._label, settings, seed, self._reference, limit
        run = harness.in_fresh_process("headline", *arguments, is_tall=self._name == headline.TALL)
        print(
            self._name,
            self._label,
            *settings,
            f"seed {seed}",
            {k: round(x, 3) for k, x in run.items()},
            flush=True,
        )
        return run

    def _try(self, settings: Settings) -> float:
        """The seconds that these settings would need. Warm-up's share of them stays as it is."""
        if settings not in self.trials:
            best, total = min(self.trials.values(), default=(math.inf, math.inf))
            total = TARGET_ESS if math.isinf(total) else min(total, _MAX_TRIAL_DRAWS)
            draws = math.ceil(total / settings.chains)
            limit = min(_PATIENCE * best + 1, _MAX_SECONDS)
            try:
                run = self.run(settings._replace(draws=draws), _SEARCH_SEED, limit)
            except subprocess.CalledProcessError as error:
                if error.returncode != -signal.SIGALRM:
                    raise
                self.trials[settings] = math.inf, math.inf
            else:
                needed = draws * max(shortfall(run), 1 if settings.min_ess else 0)
                seconds = run["seconds"] * (settings.warmup + needed) / (settings.warmup + draws)
                self.trials[settings] = seconds, needed * settings.chains
        return self.trials[settings][0]

    def search(self) -> Settings:
        """Move along one setting at a time, up and then down, for as long as that helps."""
        self._try(best := self._first)
        for field, ladder in self.ladders.items():
            value = getattr(best, field)
            for side in ([x for x in ladder if x > value], [x for x in ladder if x < value][::-1]):
                for other in (best._replace(**{field: x}) for x in side):
                    if not self._try(other) < self._try(best):
                        break
                    best = other
                if getattr(best, field) != value:
                    break
        total = self.trials[best][1]
        total = TARGET_ESS if math.isinf(total) else total
        return best._replace(draws=math.ceil(_MARGIN * total / best.chains))

    def describe(self, best: Settings) -> dict:
        """The search, as a record holds it."""
        trials = [
            {
                "settings": [getattr(tried, field) for field in self.ladders],
                "seconds": seconds if math.isfinite(seconds) else None,
            }
            for tried, (seconds, _) in self.trials.items()
        ]
        return {"settings": {x: getattr(best, x) for x in self.ladders}, "trials": trials}

    def recall(self, record: dict) -> Settings:
        """The settings that an earlier search found, with the draws of its shortest run."""
        draws = min(run["draws"] for run in record["runs"])
        return self._first._replace(draws=draws, **record["settings"])

    def reach_target(self, settings: Settings, seed: int) -> dict:
        """A run that falls short is made again, longer. Only the last attempt's time counts."""
        for _ in range(_MAX_ATTEMPTS):
            if (factor := shortfall(run := self.run(settings, seed))) <= 1:
                break
            growth = _MARGIN * min(factor, 2)
            draws, least = math.ceil(settings.draws * growth), settings.min_ess
            settings = settings._replace(draws=draws, min_ess=least and least * growth)
        return run | {"reached": factor <= 1}


def measure(name: str, options: harness.Options) -> dict:
    reference, record = references.reference(name, options.is_quick), {}
    is_regression = headline.load(name).is_regression
    for label in (x for x in SEARCHES if is_regression or x != "Laplace HMC"):
        contest = Contest(name, label, reference)
        if options.is_quick:
            record[label] = contest.run(Settings(2, 20, 20), 0)
            continue
        if options.searched and label != "sample":  # which changes from one record to the next
            found = options.searched[label]
            settings = contest.recall(found)
        else:
            settings = contest.search()
            found = contest.describe(settings)
        record[label] = found | {"runs": [contest.reach_target(settings, s) for s in options.seeds]}
    return record


if __name__ == "__main__":
    harness.serve(child)
    harness.run("headline", measure, headline.NAMES, quick=["contraception"])
