"""The rule by which a run agrees with a reference posterior. The tests use it too."""

from typing import Any, NamedTuple

import numpy as np

from splithmc_jax import diagnostics

MOMENTS = ("mean", "sd", "mcse_mean", "mcse_sd")
MAX_Z, MAX_RHAT, MIN_ESS = 4.5, 1.01, 400


def intercept_first(draws: dict[str, Any]) -> np.ndarray:
    """A regression's draws as (chain, draw, parameter), in the order of the references."""
    lead = np.shape(draws["coef"])[:2]
    names = [name for name in ("intercept", "coef") if name in draws]
    return np.concatenate([np.reshape(draws[name], (*lead, -1)) for name in names], axis=-1)


def moments(draws: np.ndarray) -> dict[str, np.ndarray]:
    draws = np.asarray(draws, np.float64)
    errors = (diagnostics.mcse(draws, "mean"), diagnostics.mcse(draws, "sd"))
    return dict(zip(MOMENTS, (draws.mean((0, 1)), draws.std((0, 1), ddof=1), *errors), strict=True))


def mixing(draws: np.ndarray) -> dict[str, float]:
    """The worst ESS and R-hat of any parameter, as a record holds them."""
    ess, rhat = diagnostics.worst_ess(draws), float(diagnostics.rhat(draws).max())
    return {"worst_ess": ess, "worst_rhat": rhat}


class Verdict(NamedTuple):
    worst_z: float
    worst_rhat: float
    worst_ess: float

    @property
    def agrees(self) -> bool:
        return self.worst_z < MAX_Z and self.worst_rhat < MAX_RHAT and self.worst_ess > MIN_ESS


def judge(draws: np.ndarray, reference: dict[str, np.ndarray]) -> Verdict:
    """Compare every mean and sd with the reference's, in joint standard errors."""
    own = moments(draws)
    errors = [
        (own[name] - reference[name]) / np.hypot(own[f"mcse_{name}"], reference[f"mcse_{name}"])
        for name in ("mean", "sd")
    ]
    return Verdict(float(np.abs(errors).max()), **mixing(draws))
