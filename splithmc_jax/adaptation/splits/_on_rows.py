"""What the two splits over a regression's rows have in common."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._support import hosts
from ..._support.arrays import on_host
from ...approximate._newton import Ascent
from ...execution._ledger import OutOfGradients
from ...execution._pilots import Pilot
from ...maps._bijections import Affine
from ...maps._map import Map
from .._rules import ROWS, STEPS
from .._state import Status
from ..stages._steps import Aims
from ._split import Split
from ._starts import with_chains
from ._tuning import fewest_steps

_AIMS = Aims(0.93, 0.88, length=ROWS.length)  # a step costs little beside the accept step


class SplitOnRows(Split):
    """A split whose Gaussian comes from a few passes over the rows, and is never refitted."""

    def refusal(self, method: str) -> str | None:
        """Refuse all but a plain regression that is small enough to sum d×d terms over its rows."""
        if self.job.model is None:
            return (
                "it needs a regression from shmc.models whose only parameters are its coefficients"
            )
        if (size := len(self.job.start)) > ROWS.most_parameters:
            return f"it takes at most {ROWS.most_parameters} parameters, and this model has {size}"
        return None

    def tune(self, status: Status) -> tuple[Status, bool]:
        raise NotImplementedError

    def advance(self, status: Status) -> tuple[Status, bool]:
        status, suits = self.tune(self.evaluated(status))
        return status._replace(stage="done"), suits

    def fitted(self, fit: Callable[[Any], Ascent], pass_cost: float) -> Ascent:
        """Run a fit for as many passes as the budget allows. Its `extra` stays on the device."""
        most = int(min(self.runner.ledger.left / pass_cost, ROWS.most_passes))
        found = fit(np.int32(most))
        found = hosts.fetch(found._replace(extra=None))._replace(extra=found.extra)
        self.runner.ledger.spend(pass_cost * float(found.num_passes))
        self.runner.progress.tick(int(found.num_passes))
        if found.num_passes == most < ROWS.most_passes and not found.is_done:
            raise OutOfGradients
        return found._replace(gaussian=on_host(found.gaussian))

    def first_status(self, gaussian: Affine) -> Status:
        return with_chains(self, Status("tune", self.methods[0], Map(gaussian)))

    @property
    def length(self) -> int:
        """Of a pilot. Each of many chains needs time to move, and a few must not take too long."""
        return int(np.clip(16 * ROWS.pilot // self.runner.num_chains, 4, 4 * ROWS.pilot))

    def search(self, status: Status, most_steps: int = STEPS.most) -> tuple[Status, Pilot | None]:
        """Search for the step, but only while more steps help, since the rows may be what lacks."""
        aims = _AIMS._replace(most_steps=most_steps)
        status = status._replace(step_size=max(status.step_size, ROWS.length / most_steps))
        return fewest_steps(self, status, aims, self.length, ROWS.noise)

    def is_sound(self, pilot: Pilot) -> bool:
        """Whether enough is accepted, in the tails too, and nothing diverges or lags."""
        least = self.job.settings.target_acceptance or Aims().least_acceptance
        is_safe = not pilot.divergence and pilot.extreme_acceptance > ROWS.least_extreme
        lags = pilot.jump < STEPS.least_jump or pilot.density_jump < 0.75 * STEPS.least_jump
        return bool(pilot.acceptance >= least and is_safe and not lags)
