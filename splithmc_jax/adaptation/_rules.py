"""The tuning numbers of warm-up, each with its reason. None affects the exactness of a draw.

`python -m benchmarks.whole_cost --set WALK.friction=0.3` sweeps one. A length in steps or
transitions is for 16 walkers or chains, and `scaled` fits it to others. A price is in gradients for
each effective draw.
"""

import math
from dataclasses import dataclass


def scaled(length: float, count: int) -> int:
    return math.ceil(length * math.sqrt(16 / count))


@dataclass(frozen=True)
class WalkRules:
    friction: float = 0.5  # so that a walker's momentum lasts for about a quarter turn
    speeding: float = 3.0  # a speed is capped at √d plus this, which sheds the energy from a fall
    step_error: float = 0.15  # the energy error that a step is allowed, for each unit of 1 + √d/2
    downhill: float = 0.1  # the share of a gain in log density that is allowed as error too
    refused: float = 6.0  # a step with this many times the allowed error is not taken
    adapting: float = 0.12  # a step size changes by this power of allowed/actual error
    step_limits: tuple[float, float] = (0.1, 2.5)  # on the factor by which a step size changes
    blocked: float = 0.5  # that factor at a wall, and also the first step size
    longest_step: float = 1.2  # longer ones are biased even behind a good map
    heat: float = 3.0  # the rise in temperature, times √d, while a map is learnt
    cooling: int = 16  # steps without heat at the end, or the first draws would be too wide

    least_walkers: int = 8  # fewer have no useful median
    free_walkers: int = 128  # an accelerator evaluates this many in the time of one
    free_work: int = 2**30  # as long as they take no more additions than this in all
    numpy_entries: int = 2**15  # of all walkers. With more, a CPU repays compiling their walk.
    round: int = 4  # steps between the checks on the walkers. They count as one transition.
    lost_gap: float = 20  # a walker is lost if it is below the median log density by this
    lost_spreads: float = 9  # plus this many median absolute deviations
    moving_step: float = 0.1  # with a shorter step, walkers are still finding their step size
    patience: int = 32  # steps allowed for finding it, and for the user's far starts to come in
    calm_rounds: int = 3  # without travel, for the walkers to have arrived
    settled: float = 2.0  # a Gaussian has not settled if a refit changes a width by more than this
    most_settling: int = 400  # steps. After four times as many, passes ignore any travel.
    wall_share: float = 0.05  # of steps that are blocked, if the posterior presses on a wall
    unbounded: float = 1e14  # a distance or log density that nothing proper has

    most_rows: int = 8192  # of evidence
    most_entries: int = 2**22
    refit_rows: int = 2048  # or 8 for each parameter. With more, a fit hardly improves.


@dataclass(frozen=True)
class ScoutRules:
    most_parameters: int = 64  # with more, scattered points seldom land in another basin
    count: int = 12
    probes: int = 5  # the points from which each scout picks its start
    radii: tuple[float, float] = (0.3, 3)  # of those points, in units of at least
    sds: float = 5  # this many sds
    most_steps: int = 64  # in a funnel's neck a scout would never stop
    at_rest: float = 0.01  # squared sds from a top
    close: float = 3.0  # chains soon cross between places that are this many sds apart
    real_mass: float = 0.01  # the share of the best mode's mass that makes another worth a warning
    better_mass: float = 10  # warm-up moves to a mode with this many times the first one's mass
    most_modes: int = 4
    trial: int = 30  # transitions from each mode
    stuck_share: float = 0.8  # of its time that a chain spends at its own mode, if it cannot leave


@dataclass(frozen=True)
class PassRules:
    walk: tuple[int, int] = (16, 64)  # steps in the stage's first pass, and in its longest
    learn: tuple[int, int] = (64, 512)
    ripe: int = 3  # passes before a map may grow
    most: int = 6  # passes in a stage
    warmup_share: float = 0.7  # of `num_warmup`, that walking may take
    gradient_share: float = 0.5  # and of `max_gradients`
    least_warmup: int = 60  # transitions that are needed to learn a map
    best_price: float = 2.5  # behind a perfect map
    worth_refitting: float = 4  # the price at which scale layers are fitted again
    worth_layers: float = 5  # the price at which scales are sought
    worth_learning: float = 6  # and at which a map is learnt, under `max_gradients`
    worth_compiling: float = 10  # the same, when compiling counts
    dear: float = 20  # above this price, chains also linger, and one more pass is likely to help
    least_ess: int = 100  # of each chain, for an R-hat under 1.01
    usual_ess: int = 500  # of each chain, in a default run
    # A CPU's work, in additions, of which it does about 2**34 a second: for a kernel's step apart
    # from its gradient, a step of the walkers, a pass of training, and a whole map with compiling.
    step_work: int = 10_000
    walk_work: int = 2**21
    training_work: int = 2**31
    learning_work: int = 2**37
    training_steps: int = 2000  # the last two on an accelerator, in steps of all chains
    learning_steps: int = 2000
    recentring: int = 16  # steps between the first shift of an earlier fit's map and the second
    reuse_slack: float = 1.3  # that map no longer fits if it needs this many times its steps


@dataclass(frozen=True)
class StepRules:
    # A trajectory's length is random, from a little under a quarter turn up. The more steps a
    # target needs, the wider it is than its map, and the more a long trajectory gains.
    shortest: float = 1.35
    lengths: tuple[float, float, float] = (1.95, 2.4, 2.85)  # for one, two and more steps
    slack: float = 1.15  # a step may be too long by this factor if that saves a step
    slack_of_one: float = 1.4  # or by this one, if it is the only step
    most: int = 16
    most_lengthened: int = 256
    most_refined: int = 2048
    pilot: int = 8  # transitions, which give an acceptance rate to about 0.03
    most_pilots: int = 8
    trial: int = 8  # the length of a trial, in pilots
    gradient_share: float = 0.75  # of `max_gradients`, that warm-up may take with its pilots
    ruined: float = 0.5  # the acceptance rate at which a longer trajectory loses more than it gains
    least_jump: float = 0.8  # a parameter lags if its `Pilot.jump` is less
    hopeless_jump: float = 0.02  # a smaller one means over 200 transitions for an effective draw
    apart: float = 1.6  # an R-hat that shows, with the longest trajectories, chains that never meet
    short: float = 0.5  # a target that needs a shorter step is far from Gaussian
    few_levels: int = 2  # of refinement, in pilots
    most_levels: int = 4
    slow: float = 4  # transitions for each effective draw, beyond which draws are thinned
    most_thin: int = 8


@dataclass(frozen=True)
class RowRules:
    most_parameters: int = 512  # beyond this, the d×d sums cost more than they save
    most_passes: int = 200  # over the rows, to fit the Gaussian
    tall: int = 10_000  # rows. So many leave no stiff place for a transition to refine.
    least_thinned: int = 20_000  # rows. With fewer, all full passes take as long as compiling.
    most_thinned_work: float = 0.5  # of a full pass. The critical split wins a near tie.
    stand_ins: int = 128  # weighted rows in a thinned kick. They give a shared skew to a tenth.
    length: float = 2.1  # of a trajectory. A longer one gains nothing behind so good a Gaussian.
    pilot: int = 32  # transitions, which give an acceptance rate to about `noise`
    noise: float = 0.02
    unbeatable: float = 0.93  # an acceptance rate on which no costlier kernel can gain enough
    least_extreme: float = 0.6  # the acceptance rate that the tails must show
    rejection_power: float = 3.5  # the ESS falls about as this power of the acceptance rate
    step_work: int = 40  # the cost of a step's rotation and linear force, in rows


@dataclass(frozen=True)
class CheckRules:
    rounding: float = 0.05  # the most in an energy, or in a position in standard deviations
    far: float = 30.0  # sds at which tails are looked at
    most_rays: int = 64  # and along how many coordinates
    num_usual: int = 4  # chains whose points give the usual log density
    heavy_drop: float = 18  # a heavy tail's log density drops by less. A Gaussian's drops by 450.
    heavy_power: float = 5.5  # a density that falls like a lower power has about no fourth moment
    least_bfmi: float = 0.3  # twice the share of the energy's variance that a new momentum supplies
    tolerable_time: float = 20  # in transitions. `adapt`'s pilots are too short to show less.
    neck_reach: float = 3.0  # sds, within which a neck still holds mass
    neck_curvature: float = 25  # a neck is a fifth as wide as the map, or less


WALK, SCOUTS, PASSES, STEPS = WalkRules(), ScoutRules(), PassRules(), StepRules()
ROWS, CHECKS = RowRules(), CheckRules()
