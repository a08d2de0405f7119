"""Choose a regression's critical rows and step count, by pilot runs and a cost model."""

from typing import NamedTuple

from ..kernels._capped import with_cap
from ..kernels._metropolis import Metropolis
from ._ladder import FEW_ROWS, Ladder
from ._state import Walk
from ._tuning import MAX_CORRELATION, least_acceptance, measure

_BLOCKS = (0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
_STEPS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
_PILOT_TRANSITIONS = 512  # over all chains
_MAX_MOVES = 12
_STEP_WORK = 40  # rows: the rotation and the linear force


class _Choice(NamedTuple):
    """Places in `_BLOCKS` and `_STEPS`."""

    blocks: int
    steps: int

    def moved(self, blocks: int, steps: int) -> "_Choice":
        return _Choice(
            max(min(self.blocks + blocks, len(_BLOCKS) - 1), 0),
            max(min(self.steps + steps, len(_STEPS) - 1), 0),
        )


class _Search:
    def __init__(self, walk: Walk, ladder: Ladder) -> None:
        self.walk, self.ladder = walk, ladder
        self.length = min(max(_PILOT_TRANSITIONS // walk.runner.num_chains, 4), 128)
        self.restart()

    @property
    def is_spent(self) -> bool:
        return self.walk.remaining < self.length

    def restart(self) -> None:
        """Pilots from here share their start and their noise, so that their differences show."""
        self.origin, self.counter = self.walk.chains, self.walk.state.num_transitions
        self.acceptances: dict[_Choice, float] = {}

    def kernel(self, choice: _Choice) -> Metropolis:
        state = self.walk.state
        state.num_blocks = min(_BLOCKS[choice.blocks], self.ladder.num_blocks)
        state.num_steps = _STEPS[choice.steps]
        # Overshooting a quarter turn makes up for rejections. One step gains less by it.
        length, state.jitter = (1.8, 0.2) if state.num_steps == 1 else (2.1, 0.3)
        state.step_size = length / state.num_steps
        return state.tuned(with_cap(self.ladder.kernel(state.num_blocks), state.cap))

    def acceptance(self, choice: _Choice) -> float:
        if choice not in self.acceptances and not self.is_spent:
            self.walk.chains = self.origin
            block = self.walk.run(self.kernel(choice), self.length, counter=self.counter)
            self.acceptances[choice] = float(block.stats["acceptance_rate"].mean())
        return self.acceptances.get(choice, 0.0)

    def is_accepted(self, choice: _Choice) -> bool:
        # With no row critical nothing steers a chain out of the tails, so more is asked.
        least = 0.84 if choice.blocks == 0 else max(least_acceptance(_STEPS[choice.steps]), 0.8)
        return self.acceptance(choice) >= (self.walk.job.settings.target_acceptance or least)

    def merit(self, choice: _Choice) -> float:
        """Effective draws per unit of work. Rejections gather in the tails, hence the power."""
        if not self.is_accepted(choice):
            return 0.0
        work = max(self.kernel(choice).cost() * self.ladder.num_rows, FEW_ROWS)
        return self.acceptance(choice) ** 3.5 / (work + _STEP_WORK * _STEPS[choice.steps])

    def first_accepted(self) -> _Choice | None:
        """Add rows or steps, whichever helps more, until proposals are accepted."""
        choice = _Choice(3, 1)
        while not self.is_accepted(choice) and not self.is_spent:
            options = {choice.moved(2, 0), choice.moved(0, 1)} - {choice}
            if not options:
                return None
            best = max(sorted(options), key=self.acceptance)
            is_stalled = self.acceptance(best) < self.acceptance(choice) + 0.02
            choice = choice.moved(2, 1) if is_stalled else best
        return choice

    def best_from(self, choice: _Choice) -> _Choice:
        for _ in range(_MAX_MOVES):
            merit = self.merit(choice)
            nearby = (choice.moved(*move) for move in ((0, 1), (-1, 0), (2, 0), (0, -1)))
            if (
                better := next((near for near in nearby if self.merit(near) > merit), None)
            ) is None:
                break
            choice = better
        return choice


def tune_critical(walk: Walk, ladder: Ladder) -> bool:
    """Returns whether the critical split suits this posterior."""
    search, choice = _Search(walk, ladder), _Choice(0, 0)
    if search.acceptance(choice) > max(walk.job.settings.target_acceptance or 0, 0.93):
        if not search.is_spent:  # on tall data, no row need be critical
            walk.run(search.kernel(choice), search.length)
        return True
    search.restart()
    search.acceptance(_Choice(6, 3))  # a careful kernel frees chains that started badly
    search.restart()
    if (first := search.first_accepted()) is None:
        return False
    choice = search.best_from(first)
    # A longer run shows what short pilots cannot: divergences, sticky tails, slow parameters.
    for _ in range(4):
        kernel = search.kernel(choice)
        if search.is_spent:
            return True
        pilot = measure(walk, walk.run(kernel, walk.scaled(40)))
        if pilot.correlation > MAX_CORRELATION or pilot.density_correlation > 0.7:
            return False
        if not pilot.divergence and pilot.extreme_acceptance > 0.6:
            return True
        choice = choice.moved(2, 1)
    return False
