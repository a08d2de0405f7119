"""The last stage of warm-up: with the approximation frozen, choose the step size and count."""

import math

from ..kernels._refinement import FINER
from ._method import Method
from ._pilots import MAX_CORRELATION, Pilot, run_pilot
from ._state import FEW_LEVELS, MAX_STEPS, TRAJECTORY_LENGTH, WarmupState

_PILOT = 50  # transitions at 16 chains, which give an acceptance rate to about 0.01
_LEAST_PILOT = 3  # transitions, to see a correlation at all
_MAX_TRAJECTORY = 256  # steps
_MAX_TRIES = 8
# Length and jitter. Overshooting a quarter turn makes up for rejections; one step gains less by it.
_ONE_STEP, _SEVERAL_STEPS = (1.8, 0.2), (2.1, 0.3)

_FIRST_TRY = 1.3  # times the exploring step: the cap on the kick now allows a longer one
_LEAST_CUT = 1.25  # of a step that failed; a smaller cut is lost in a pilot's noise
_JITTER = 0.35  # less than in exploring, so that the mean trajectory overshoots a quarter turn
_USUAL_ACCEPTANCE = 0.8  # without refinement, which takes care of the stiff places
_TWO_STEP_ACCEPTANCE = 0.91  # two long steps fail mostly in the tails, where that costs most
_CAUTION = 0.8  # the share taken of the cut that the acceptance predicts, so as not to overshoot
_GROWTH = 1.5  # of the step count, at each try
_LEAST_GAIN = 1.15  # in the mean square move. It is 2.25 while only the length holds it back.
_HOPELESS_JUMP = 0.02  # over 200 transitions for an effective draw
_LONG, _LEAST_OVERLAP = 48, 0.4  # chains that stay this far apart with so many steps will not meet
_MAX_TIME = 10  # beyond this autocorrelation time, 1,000 draws a chain leave R-hat over 1.01
_RUINED = 0.5  # an acceptance rate at which a longer trajectory loses more than it gains
_MOST_LEVELS, _FINEST = 4, 2048  # of refinement, and the most steps at the last

HOPELESS = (
    "In warm-up the chains barely moved, or sat in different places, and trajectories of "
    "{steps} steps did not help. The draws will be too few to trust. Look for separate modes, an "
    "unidentified parameter or a curved ridge. Reparameterise, or use NUTS."
)


def with_steps(state: WarmupState, num_steps: int) -> WarmupState:
    """For a Gaussian that fits closely: a little over a quarter turn, in this many steps."""
    length, jitter = _ONE_STEP if num_steps == 1 else _SEVERAL_STEPS
    return state._replace(num_steps=num_steps, step_size=length / num_steps, jitter=jitter)


def tune_steps(method: Method, state: WarmupState) -> WarmupState:
    """Take the fewest steps that are accepted often enough, and then add to them if that pays."""
    step_size = min(_FIRST_TRY * state.step_size, TRAJECTORY_LENGTH)
    state = state._replace(jitter=_JITTER)
    for _ in range(_MAX_TRIES):
        num_steps = min(max(round(TRAJECTORY_LENGTH / step_size), 1), MAX_STEPS)
        longest = TRAJECTORY_LENGTH / num_steps
        step_size = longest if num_steps < MAX_STEPS else min(step_size, longest)
        state = state._replace(step_size=step_size, num_steps=num_steps, max_refinements=FEW_LEVELS)
        if method.remaining(state) < 1:
            return _refining(state)
        state, pilot = run_pilot(method, state, _PILOT)
        usual = _TWO_STEP_ACCEPTANCE if num_steps == 2 else _USUAL_ACCEPTANCE
        if pilot.acceptance >= (wanted := method.job.settings.target_acceptance or usual):
            break
        shortfall = math.sqrt((1 - pilot.acceptance) / (1 - wanted))
        step_size /= max((num_steps + 1) / num_steps, _LEAST_CUT, _CAUTION * shortfall)
    state, pilot = _lengthen(method, state, pilot)
    state = state._replace(time=pilot.time)
    if pilot.jump < _HOPELESS_JUMP or _is_lost(state, pilot):
        state = state.with_notes(HOPELESS.format(steps=state.num_steps))
        return state._replace(num_steps=min(state.num_steps, MAX_STEPS), max_refinements=1)
    # Where ever shorter steps were not accepted, as with a noisy density, refining would not help.
    return _refining(state) if pilot.acceptance > _RUINED else state


def _refining(state: WarmupState) -> WarmupState:
    levels = min(int(math.log(_FINEST / state.num_steps, FINER)), _MOST_LEVELS)
    return state._replace(max_refinements=levels)


def _more_steps(method: Method, state: WarmupState) -> int | None:
    num_steps = math.ceil(_GROWTH * state.num_steps)
    can_try = num_steps <= _MAX_TRAJECTORY and method.remaining(state) >= _LEAST_PILOT
    return num_steps if can_try else None


def _is_lost(state: WarmupState, pilot: Pilot) -> bool:
    return state.num_steps >= _LONG and pilot.overlap < _LEAST_OVERLAP


def _lengthen(method: Method, state: WarmupState, pilot: Pilot) -> tuple[WarmupState, Pilot]:
    """Add steps while some parameter lags, and while they carry it further."""
    for _ in range(_MAX_TRIES):
        lags = pilot.correlation >= MAX_CORRELATION or pilot.time > _MAX_TIME
        if not lags or not (num_steps := _more_steps(method, state)):
            break
        tried, longer = run_pilot(method, state._replace(num_steps=num_steps), _PILOT)
        if longer.acceptance < _RUINED or longer.jump < _LEAST_GAIN * pilot.jump:
            return tried._replace(num_steps=state.num_steps), pilot
        state, pilot = tried, longer
        if _is_lost(state, pilot):
            break
    return state, pilot
