"""Choose a regression's critical rows and step count, by pilot runs and a cost model."""

import itertools
import math

from ..kernels._critical import with_blocks
from ..kernels._metropolis import Metropolis
from ._state import Walk
from ._tuning import Pilot, measure, refine

NUM_BLOCKS = 32  # the critical rows come in this many equal blocks
MAX_CRITICAL = 2**17  # rows of a shard, which bounds the memory for their sorted copy

_BLOCKS = (0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
_STEPS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
_PILOT_TRANSITIONS = 512  # over all chains
_MAX_MOVES = 12
_STEP_OVERHEAD = 0.015  # of a gradient: the rotation and the linear force

_Choice = tuple[int, int]  # places in _BLOCKS and _STEPS


class _Search:
    def __init__(self, walk: Walk, metropolis: Metropolis, available: int) -> None:
        self.walk, self.metropolis, self.available = walk, metropolis, available
        self.length = min(max(_PILOT_TRANSITIONS // walk.runner.num_chains, 4), 128)
        self.restart()

    def restart(self) -> None:
        """Pilots from here share their start and their noise, so that their differences show."""
        self.origin, self.counter = self.walk.chains, self.walk.state.num_transitions
        self.acceptances: dict[_Choice, float] = {}

    def kernel(self, choice: _Choice) -> Metropolis:
        state = self.walk.state
        state.num_blocks, state.num_steps = (
            min(_BLOCKS[choice[0]], self.available),
            _STEPS[choice[1]],
        )
        # Overshooting a quarter turn makes up for rejections. One step gains less by it.
        length, state.jitter = (1.8, 0.2) if state.num_steps == 1 else (2.1, 0.3)
        state.step_size = length / state.num_steps
        return state.tuned(with_blocks(self.metropolis, state.num_blocks))

    def acceptance(self, choice: _Choice) -> float:
        if choice not in self.acceptances and self.walk.remaining >= self.length:
            self.walk.chains = self.origin
            block = self.walk.run(self.kernel(choice), self.length, counter=self.counter)
            self.acceptances[choice] = float(block.stats["acceptance_rate"].mean())
        return self.acceptances.get(choice, 0.0)

    def merit(self, choice: _Choice) -> float:
        """Effective draws per unit of cost. Rejections gather in the tails, hence the power."""
        acceptance, kernel = self.acceptance(choice), self.kernel(choice)
        if acceptance < (self.walk.job.settings.target_acceptance or 0):
            return acceptance - 1
        return acceptance**3.5 / (kernel.cost() + _STEP_OVERHEAD * kernel.num_steps)


def _neighbours(choice: _Choice) -> list[_Choice]:
    moves = ((0, 1), (2, 0), (-2, 0), (0, -1))
    places = ((choice[0] + blocks, choice[1] + steps) for blocks, steps in moves)
    return [(max(min(b, len(_BLOCKS) - 1), 0), s) for b, s in places if 0 <= s < len(_STEPS)]


def tune_critical(walk: Walk, metropolis: Metropolis, available: int) -> bool:
    """Returns whether the critical split works here. `available` is the number of blocks."""
    search = _Search(walk, metropolis, available)
    good = max(walk.job.settings.target_acceptance or 0, 0.9)
    choice = (0, 0)
    if search.acceptance(choice) < good:  # on tall data, no row need be critical
        climb = zip((4, 6, 8), (1, 2, 4), strict=True)
        for choice in itertools.chain(climb, ((len(_BLOCKS) - 1, s) for s in (6, 8, 10))):
            search.restart()
            if search.acceptance(choice) > 0.6 or walk.remaining < search.length:
                break
        else:
            return False
        search.restart()
        for _ in range(_MAX_MOVES):
            merit = search.merit(choice)
            better = next((n for n in _neighbours(choice) if search.merit(n) > merit), None)
            if better is None:
                break
            choice = better
    kernel = search.kernel(choice)
    if walk.remaining >= 1:
        is_easy = choice == (0, 0)
        pilot: Pilot = measure(
            walk, walk.run(kernel, search.length if is_easy else walk.scaled(40))
        )
        if not is_easy:
            refine(walk, kernel, pilot, walk.job.settings.target_acceptance or 0.6)
    return True


def block_plan(num_rows: int) -> tuple[int, int, int]:
    """How many rows may be critical, the size of a block of them, and the number of blocks."""
    capacity = min(num_rows, MAX_CRITICAL)
    size = math.ceil(capacity / NUM_BLOCKS)
    return capacity, size, math.ceil(capacity / size)
