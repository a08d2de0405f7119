"""The paper's three methods at its own settings, for the demo, the tests and the benchmarks."""

from typing import NamedTuple

from .approximate import laplace
from .approximate._mode import Mode
from .kernels import Kernel, gaussian_split_hmc, hmc, nested_hmc
from .models import Regression, split_data

_LEAPFROG_STEPS = 20


class PaperSettings(NamedTuple):
    step_size: float  # standard HMC's; the splits cover the same trajectory length in fewer steps
    gaussian_steps: int
    outer_steps: int
    inner_steps: int
    fraction: float


SETTINGS = {
    "simulated": PaperSettings(0.015, 10, 3, 9, 0.4),
    "statlog": PaperSettings(0.08, 14, 3, 10, 0.4),
    "ctg": PaperSettings(0.08, 13, 2, 14, 0.3),
    "chess": PaperSettings(0.09, 9, 2, 15, 0.35),
}


def paper_kernels(name: str, model: Regression, mode: Mode) -> dict[str, Kernel]:
    step_size, gaussian_steps, outer_steps, inner_steps, fraction = SETTINGS[name]
    length, gaussian = step_size * _LEAPFROG_STEPS, laplace(model, mode.position)
    fast, slow = split_data(model, mode.position, fraction)
    return {
        "HMC": hmc(model, step_size, _LEAPFROG_STEPS),
        "Gaussian split": gaussian_split_hmc(
            model,
            gaussian,
            length / gaussian_steps,
            gaussian_steps,
            precondition=False,
            scheme="krk",
        ),
        "data split": nested_hmc(fast, slow, length / outer_steps, outer_steps, inner_steps),
    }
