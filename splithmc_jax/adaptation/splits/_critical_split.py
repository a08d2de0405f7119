"""A regression: rotate under the variational Gaussian, and kick with only the critical rows."""

import functools
from typing import NamedTuple

from ...approximate._variational import fit_variational
from ...execution._devices import place
from ...kernels._critical_blocks import FEW_ROWS, CriticalBlocks
from ...kernels._metropolis import Metropolis
from ...maps._bijections import Affine
from ...rows.splits._lines import centre_from_working
from .._state import WarmupState
from ..stages._steps import usual_cap
from ._on_rows import NOISE, PILOT, STEPS, SplitOnRows, is_safe, least_acceptance, with_steps
from ._pilots import MAX_CORRELATION, run_pilot
from ._probes import with_rounding

_PASS_COST = 16.0  # gradients' worth of row evaluations in a pass of quadrature

_BLOCKS = (0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
# A pilot's transitions over all chains, and the least and most for each chain.
_PILOT_TRANSITIONS, _PILOT_LENGTHS = 512, (4, 128)
_MAX_MOVES = 12
_STEP_WORK = 40  # the cost of a step's rotation and linear force, in rows
_REJECTION_POWER = 3.5  # ESS falls about as this power of the acceptance, as tails hold a chain

_LEAST_ACCEPTANCE = 0.8
# On a mesh no rows are weighted to stand in for the rest, so tails hold a chain longer.
_LEAST_ON_MESH = 0.88
_LEAST_WITHOUT_ROWS = 0.84  # with no row critical, nothing steers a chain out of the tails
# If no rows and one step reach this acceptance rate, no costlier kernel can gain enough.
_UNBEATABLE = 0.93

_MAX_LONG_PILOTS = 4
_MAX_DENSITY_CORRELATION = 0.7  # the energy changes only with the momentum, so it lags more


class CriticalSplit(SplitOnRows):
    methods = ("critical_split",)
    _blocks: CriticalBlocks | None = None

    def begin(self, earlier: Affine | None = None) -> WarmupState | None:
        """Start from the user's Gaussian, or else fit the variational one.

        `earlier` is ignored: the rows' lines need the variational Gaussian, not the thinned
        split's.
        """
        job, gaussian = self.job, self.job.gaussian
        if gaussian is None:
            assert job.model is not None
            fit = fit_variational(job.model, job.start)
            self.runner.spend(_PASS_COST * fit.num_passes)
            if not fit.is_usable:
                return None
            gaussian = fit.mean, fit.root
        return self.first_state(*gaussian)

    def blocks(self, state: WarmupState) -> CriticalBlocks:
        """The blocks of critical rows. They are built once, as the Gaussian never changes."""
        if self._blocks is None:
            job, gaussian = self.job, state.map.gaussian
            assert job.model is not None
            self._blocks = CriticalBlocks(
                job.model,
                centre_from_working(job.model, gaussian.shift, gaussian.factor),
                num_rows=job.model.rows.length - job.padding,
                force_dtype=job.settings.force_dtype,
                place=functools.partial(place, mesh=job.mesh),
                is_whole=job.mesh is None,
            )
        return self._blocks

    def kernel(self, state: WarmupState) -> Metropolis:
        blocks, count = self.blocks(state), state.num_blocks
        return blocks.kernel(
            blocks.num_blocks if count is None else count, usual_cap(len(self.job.start))
        )

    def tune(self, state: WarmupState) -> tuple[WarmupState, bool]:
        search = _Search(self, state)
        if search.acceptance(_CHEAPEST) > max(
            self.job.settings.target_acceptance or 0, _UNBEATABLE
        ):
            state = search.chosen(_CHEAPEST)  # on tall data, no row need be critical
            return state if search.is_spent else self.run(state, search.length)[0], True
        search = _Search(self, search.state)
        search.acceptance(_CAREFUL)  # this frees chains that started badly
        search = _Search(self, search.state)
        if (first := search.first_accepted()) is None:
            return search.state, False
        choice = search.best_from(first)
        # A longer run shows what short pilots cannot: divergences, sticky tails, slow parameters.
        for _ in range(_MAX_LONG_PILOTS):
            if search.is_spent:
                return search.chosen(choice), True
            state, pilot = run_pilot(self, search.chosen(choice), PILOT)
            is_slow = pilot.density_correlation > _MAX_DENSITY_CORRELATION
            if is_slow or pilot.correlation > MAX_CORRELATION:
                break
            if is_safe(pilot):
                return state, True
            search, choice = _Search(self, state), choice.moved(2, 1)
        return state, False

    def check(self, state: WarmupState) -> WarmupState:
        """Check the rows' rounding. The kernel works in differences, so no other counts."""
        return with_rounding(self, state, self.blocks(state).rounding)

    def fraction(self, state: WarmupState) -> float:
        return self.blocks(state).fraction(state.num_blocks or 0)


class _Choice(NamedTuple):
    """A number of critical blocks and of steps, as indices into `_BLOCKS` and `STEPS`."""

    blocks: int
    steps: int

    def moved(self, blocks: int, steps: int) -> "_Choice":
        return _Choice(
            max(min(self.blocks + blocks, len(_BLOCKS) - 1), 0),
            max(min(self.steps + steps, len(STEPS) - 1), 0),
        )


_CHEAPEST, _USUAL, _CAREFUL = _Choice(0, 0), _Choice(3, 1), _Choice(6, 3)


class _Search:
    """Compares choices by pilots that share their start and noise, so that differences show."""

    def __init__(self, method: CriticalSplit, state: WarmupState) -> None:
        self._method, self._origin, self._blocks = method, state, method.blocks(state)
        self._acceptances: dict[_Choice, float] = {}
        self.state = state  # after the latest pilot
        least, most = _PILOT_LENGTHS
        self.length = min(max(_PILOT_TRANSITIONS // method.runner.num_chains, least), most)

    @property
    def is_spent(self) -> bool:
        return self._method.remaining(self.state) < self.length

    def chosen(self, choice: _Choice) -> WarmupState:
        count = self._blocks.visited(_BLOCKS[choice.blocks])
        return with_steps(self.state, STEPS[choice.steps])._replace(num_blocks=count)

    def acceptance(self, choice: _Choice) -> float:
        if choice not in self._acceptances and not self.is_spent:
            origin = self._origin
            start = self.chosen(choice)._replace(points=origin.points, logdensity=origin.logdensity)
            self.state, block = self._method.run(start, self.length, counter=origin.num_transitions)
            self._acceptances[choice] = float(block.stats["acceptance_rate"].mean())
        return self._acceptances.get(choice, 0.0)

    def is_accepted(self, choice: _Choice) -> bool:
        least = max(least_acceptance(STEPS[choice.steps]), _LEAST_ACCEPTANCE)
        least = _LEAST_WITHOUT_ROWS if choice.blocks == 0 else least
        least = least if self._method.job.mesh is None else max(least, _LEAST_ON_MESH)
        return self.acceptance(choice) >= (self._method.job.settings.target_acceptance or least)

    def merit(self, choice: _Choice) -> float:
        """A score in proportion to effective draws for each row read; 0 if too few are accepted."""
        if not self.is_accepted(choice):
            return 0.0
        rows = self._method.tuned(self.chosen(choice)).cost() * self._blocks.num_rows
        work = max(rows, FEW_ROWS) + _STEP_WORK * STEPS[choice.steps]
        return self.acceptance(choice) ** _REJECTION_POWER / work

    def first_accepted(self) -> _Choice | None:
        """Add rows or steps, whichever helps more, until proposals are accepted."""
        choice = _USUAL
        while not self.is_accepted(choice) and not self.is_spent:
            options = {choice.moved(2, 0), choice.moved(0, 1)} - {choice}
            if not options:
                return None
            best = max(sorted(options), key=self.acceptance)
            is_stalled = self.acceptance(best) < self.acceptance(choice) + NOISE
            choice = choice.moved(2, 1) if is_stalled else best
        return choice

    def best_from(self, choice: _Choice) -> _Choice:
        for _ in range(_MAX_MOVES):
            merit = self.merit(choice)
            nearby = (choice.moved(*move) for move in ((0, 1), (-1, 0), (2, 0), (0, -1)))
            better = next((near for near in nearby if self.merit(near) > merit), None)
            if better is None:
                break
            choice = better
        return choice
