"""The tuning numbers of warm-up, each with its reason. None affects the exactness of a draw.

`python -m benchmarks.whole_cost --set NAME=VALUE` sweeps one. A length in steps or transitions is
for 16 walkers or chains. The splits over rows keep their own numbers beside their set-up.
"""

# A walker's step
FRICTION = 0.5  # so that a walker's momentum lasts for about a quarter turn
SPEEDING = 3.0  # a speed is capped at √d plus this, which sheds the energy from a fall
STEP_ERROR = 0.15  # the energy error that a step is allowed, for each unit of 1 + √d/2
DOWNHILL = 0.1  # the share of a gain in log density that is allowed as error too
REFUSED = 6.0  # a step with this many times the allowed error is not taken
ADAPTING = 0.12  # a step size changes by this power of allowed/actual error. More is noisy.
STEP_LIMITS = (0.1, 2.5)  # on the factor by which a step size changes
BLOCKED = 0.5  # that factor at a wall, where no step size would do. Also the first step size.
HEAT = 3.0  # the rise in temperature, times √d, while a map is learnt
# Steps without heat that end a pass, for any number of walkers. With fewer, the first draws would
# be too wide.
COOLING = 16
LONGEST_STEP = 1.2  # longer ones are biased even behind a good map

# The walkers together
LEAST_WALKERS = 8  # fewer have no useful median
ROUND = 4  # steps between the checks on the walkers. They count as one transition.
# A walker is lost if it is below the median log density by the gap plus this many median absolute
# deviations.
LOST_GAP, LOST_SPREADS = 20, 9
MOVING_STEP = 0.1  # with a shorter step, walkers are still finding their step size
PATIENCE = 32  # steps allowed for finding it, and for the user's far starts to come in
CALM_ROUNDS = 3  # rounds without travel, for the walkers to count as settled
SETTLED = 2.0  # a Gaussian has not settled if a refit changes a width by a larger factor
DRIFT = 5.0  # standard errors in the change of their mean log density, at which the walk goes on
MOST_SETTLING = 400  # steps to settle. After four times as many, passes ignore any travel.
UNBOUNDED = 1e14  # a distance or a log density that nothing proper has. Its square fits float32.

# The evidence, and the Gaussian's fit to it
MOST_ROWS, MOST_ENTRIES = 8192, 2**22  # limits on the evidence that is kept
REFIT_ROWS = 2048  # or 8 for each parameter. With more, a fit hardly improves.

# Other modes
MOST_SCOUTED = 64  # parameters; with more, scattered points seldom land in another basin
SCOUTS, PROBES = 12, 5  # the scouts, and the points from which each picks its start
# Those points lie between these radii, in units of at least this many sds.
SCATTER_SDS, SCATTER_RADII = 5, (0.3, 3)
MOST_CLIMBING = 64  # steps. In a funnel's neck a scout would never stop.
AT_REST = 0.01  # squared sds from a top
CLOSE = 3.0  # chains soon cross between places that are this many sds apart
REAL_MASS = 0.01  # the share of the best mode's mass that makes another worth a warning
BETTER_MASS = 10  # warm-up moves to a mode with this many times the first one's mass
MOST_MODES = 4

# Passes. A price is in gradients for each effective draw.
PASSES = {"walk": (16, 64), "learn": (64, 512)}  # steps in a stage's first pass, and in its longest
RIPE_PASSES, MOST_PASSES = 3, 6  # the passes before a map may grow, and the most in a stage
WALK_SHARE = 0.7  # the share of `num_warmup` that walking may take
BEST_PRICE = 2.5  # behind a perfect map
WORTH_LAYERS = 5  # a price at which scales are sought
# The prices at which a map is learnt: under `max_gradients`, and by default.
WORTH_LEARNING, WORTH_COMPILING = 6, 10
DEAR = 20  # above this price, chains also linger, and one more pass is likely to help
LEAST_ESS, USUAL_ESS = 100, 500  # of each chain: for an R-hat under 1.01, and in a default run
# A CPU's work, in additions, of which it does about 2**34 a second. `STEP_WORK` is a kernel's step
# apart from its gradient, and `WALK_WORK` is the walkers' step in NumPy.
STEP_WORK, WALK_WORK = 10_000, 2**21
PASS_WORK, LEARNING_WORK = 2**31, 2**37  # a further pass of training; a whole map, with compiling
PASS_STEPS, LEARNING_STEPS = 25_000, 200_000  # the same on an accelerator, in steps of all chains
NUMPY_ENTRIES = 2**15  # of all walkers. With more, a CPU repays compiling their step.

# The kernel's steps
# A trajectory's length is random, from a little under a quarter turn up. The more steps a target
# needs, the wider it is than its map, and the more a long trajectory gains.
SHORTEST, LENGTHS = 1.35, (1.95, 2.4, 2.85)  # for one, two and more steps
# A step may be too long by the first factor if that saves a step, or by the second if it is the
# only step.
SLACKS = (1.15, 1.4)
MAX_STEPS, MOST_LENGTHENED = 16, 256
ACCEPTANCE, LEAST_ACCEPTANCE = 0.85, 0.8  # without refinement, which takes care of stiff places
BATCH_ACCEPTANCE = 0.92  # under `vmap`, where all wait for one that refines
PILOT, MOST_PILOTS = 8, 8  # transitions, which give an acceptance rate to about 0.03
REFIT_TRANSITIONS = 64  # to refit a Gaussian behind which even `MAX_STEPS` are needed
LEAST_JUMP = 0.8  # a parameter lags if its mean square move, over its variance, is less
HOPELESS_JUMP = 0.02  # a smaller move means over 200 transitions for an effective draw
FEW_LEVELS, MOST_LEVELS = 2, 4  # of refinement, in pilots and at the end
SLOW, MOST_THIN = 4, 8  # transitions for each effective draw, beyond which draws are thinned

# An earlier fit's map
RECENTRING = 16  # steps of walking between a first shift to the new mean and a second
# A map no longer fits if it needs over this many times its earlier steps, rounded up.
REUSE_SLACK = 1.3

# Checks on the target
MAX_ROUNDING = 0.05  # of an energy, or of a position in standard deviations
FAR, MOST_RAYS = 30.0, 64  # sds at which tails are looked at, and along how many coordinates
HEAVY_DROP = 18  # a heavy tail's log density drops by less at `FAR`. A Gaussian's drops by 450.
HEAVY_POWER = 5.5  # a density that falls like a lower power has about no fourth moment
