"""The tuning numbers of warm-up, each with its reason. None affects the exactness of a draw.

`python -m benchmarks.whole_cost --set NAME=VALUE` sweeps one. A length in steps or transitions is
for 16 walkers or chains. The splits over rows keep their own numbers beside their set-up.
"""

# A walker's step
FRICTION = 0.5  # its momentum lasts for about a quarter turn
SPEEDING = 3.0  # beyond the usual speed of √d, energy from a fall is thrown away
STEP_ERROR = 0.15  # in the energy, for each unit of 1 + √d/2
DOWNHILL = 0.1  # the share of a gain in log density that is allowed as error too
REFUSED = 6.0  # times that allowance: the step is not taken
ADAPTING = 0.12  # the power of the error by which a step changes. More makes it jitter.
STEP_LIMITS = (0.1, 2.5)  # on that change
BLOCKED = 0.5  # the change at a wall, where no step would have done. Also the first step.
HEAT = 3.0  # the rise in temperature, times √d, while a map is learnt
COOLING = 16  # steps after that, however many the walkers, or the first draws would be too wide
LONGEST_STEP = 1.2  # longer ones are biased even behind a good map

# The walkers together
LEAST_WALKERS = 8  # fewer have no useful median
ROUND = 4  # steps between looks, which count as one transition
LOST_GAP, LOST_SPREADS = 20, 9  # below the median log density: this, and so many of its MADs
MOVING_STEP = 0.1  # with a shorter one, walkers are still finding their pace
PATIENCE = 32  # steps for that, and for the user's far starts to come in
CALM_ROUNDS = 3  # without travel, to count as settled
SETTLED = 2.0  # a refit that changes a width by more is still on its way
MOST_SETTLING = 400  # steps, and four times as many before any pass ignores travel
UNBOUNDED = 1e14  # a distance or a log density that nothing proper has. Its square fits float32.

# The evidence, and the Gaussian's fit to it
MOST_ROWS, MOST_ENTRIES = 8192, 2**22  # that are remembered
REFIT_ROWS = 2048  # or 8 for each parameter. With more, a fit hardly improves.
MAX_DENSE, RANK = 256, 32  # with more parameters, a Gaussian is diagonal plus this rank
WORTH_A_DIRECTION = 1.3  # a smaller stretch is left to the diagonal
WILD = 6.0  # times the usual length of a point or a force, which no Gaussian's draws reach
PRIOR_DRAWS = 0.2  # a diagonal fit's worth, for each parameter, if the evidence is noisy
MOST_WIDENING = 30.0  # in one refit, since a flat direction shows no width

# Other modes
MOST_SCOUTED = 64  # parameters; with more, scattered points seldom land in another basin
SCOUTS, PROBES = 12, 5  # and the points from which each picks its start
SCATTER_SDS, SCATTER_RADII = 5, (0.3, 3)  # of those points, in units of at least so many sds
MOST_CLIMBING = 64  # steps. In a funnel's neck a scout would never stop.
AT_REST = 0.01  # squared sds from a top
CLOSE = 3.0  # sds between two places that chains soon cross
REAL_MASS = 0.01  # of the best mode's, to be worth a warning
BETTER_MASS = 10  # times the first mode's, to move there
MOST_MODES = 4

# Scale layers. A misfit is half the Fisher divergence that the best Gaussian leaves.
MOST_SCALES = 8  # and the candidates from each of two screens
LEAST_CORRELATION = 0.15  # between a scale and the log size of a gradient that it governs
LEAST_EFFECT = 0.3  # its change of the whitened Hessian over one sd, in the Frobenius norm
STEEPEST_RATE = 3.0  # of a precision in its scale. A log sd has 2.
WIDE_SCALE = 0.3  # the sd of a scale that may have a neck
LAYER_MISFIT = 0.8  # with less left, no further scale is sought
# Shares of the Gaussian's misfit. Layers that suit a posterior leave under a tenth. Those that
# leave half are wrong in its tails, where they do more harm than they do good in the middle.
LAYERS_TO_ADOPT, LAYERS_TO_KEEP = 0.25, 0.6
LEAST_GAIN = 0.02  # the share of the misfit that each part must remove

# The field layer
MOST_WEIGHTS = 2**19  # in the Hessian's factor. A table holds each a few times.
MOST_HUBS, HUB_SHARE = 64, 0.25  # a hub is linked to this share of all coordinates
MOST_BUSY = 2048  # coordinates with so many links that each takes a gradient of its own
FIELD_MISFIT = 0.5  # in |u + force|² for each parameter. With more, the mode says little.
MOST_NECKS = 3  # each doubles the tables
MOST_SUMS = 8  # that are sought, as of a field that must sum to zero
# A hub is a scale if one sd of it changes the whitened Hessian by this much, squared, or if the
# log determinant pulls it by so many sds.
SCALE_BENDING, SCALE_PULL = 0.2, 3.0
LONGEST_REACH = 4.0  # of a feature. Within five sds of a scale it is nearly linear, up to this.
TABLE_ERROR = 0.1  # in |u|², for each part of the map
# A draw of the layer has failed if its log weight is this far below the usual, or further where
# the field is not Gaussian. With a larger share of failures, other maps are tried.
FAILURE_GAP, MOST_FAILURES = 6.0, 0.25

# The learnt map
ALL_CONDITION = 12  # with no more parameters, all are conditioners
CONDITIONERS = (8, 16, 32, 64)  # few counts, since each is compiled anew
A_SCALE, A_HUB = 0.03, 0.3  # sums of squared correlations that make a conditioner
STANDS_OUT = 4  # times a low score, which shows the noise in all of them
UNITS = 16  # in a network
# Where a map is too wide, refinement helps. Where it is too narrow, chains wander for long. So a
# funnel closes only to this share of its variance, unless the evidence shows that it goes on.
FLOOR = 0.007
TRAINING, BATCH, LEARNING_RATE = 600, 64, 0.01  # Adam's steps in a first pass, and their rows
STRETCHES = 8  # of walking in a pass, each after some of those steps
SIGNIFICANT = 0.05  # a weight stays at zero unless its gradient is this share of its noise

# Passes. A price is in gradients for each effective draw.
PASSES = {"walk": (16, 64), "learn": (64, 512)}  # steps in the first, and in the longest
RIPE_PASSES, MOST_PASSES = 3, 6  # before a map grows, and in a stage
WALK_SHARE = 0.7  # of `num_warmup`
BEST_PRICE = 2.5  # behind a perfect map
WORTH_LAYERS = 5  # a price at which scales are sought
WORTH_LEARNING, WORTH_COMPILING = 6, 10  # under `max_gradients`, and by default
DEAR = 20  # above this price, chains also linger, and one more pass is likely to help
LEAST_ESS, USUAL_ESS = 100, 500  # of each chain: for an R-hat under 1.01, and in a default run
# A CPU's work, in additions, of which it does about 2**34 a second. The first pair is for a
# kernel's step beside its gradient, and for the walkers' step in NumPy.
STEP_WORK, WALK_WORK = 10_000, 2**21
PASS_WORK, LEARNING_WORK = 2**31, 2**37  # a further pass of training; a whole map, with compiling
PASS_STEPS, LEARNING_STEPS = 25_000, 200_000  # the same on an accelerator, in steps of all chains
NUMPY_ENTRIES = 2**15  # of all walkers. With more, a CPU repays compiling their step.

# The kernel's steps
# A trajectory's length is random, from a little under a quarter turn up. The more steps a target
# needs, the wider it is than its map, and the more a long trajectory gains.
SHORTEST, LENGTHS = 1.35, (1.95, 2.4, 2.85)  # for one, two and more steps
SLACKS = (1.15, 1.4)  # a step may be so much too long if that saves one, or if it is the only one
MAX_STEPS, MOST_LENGTHENED = 16, 256
ACCEPTANCE, LEAST_ACCEPTANCE = 0.85, 0.8  # without refinement, which takes care of stiff places
BATCH_ACCEPTANCE = 0.92  # under `vmap`, where all wait for one that refines
PILOT, MOST_PILOTS = 8, 8  # transitions, which give an acceptance rate to about 0.03
REFIT_TRANSITIONS = 64  # for a Gaussian behind which even `MAX_STEPS` are needed
LEAST_JUMP = 0.8  # a parameter's mean square move, over its variance, or else it lags
HOPELESS_JUMP = 0.02  # over 200 transitions for an effective draw
FEW_LEVELS, MOST_LEVELS = 2, 4  # of refinement, in pilots and at the end
SLOW, MOST_THIN = 4, 8  # transitions for each effective draw, beyond which draws are thinned

# An earlier fit's map
RECENTRING = 16  # steps of walking between a first shift to the new mean and a second
REUSE_SLACK = 1.3  # times its earlier steps, rounded up. With more, it no longer fits.

# Checks on the target
MAX_ROUNDING = 0.05  # of an energy, or of a position in standard deviations
FAR, MOST_RAYS = 30.0, 64  # sds at which tails are looked at, and along how many coordinates
HEAVY_DROP = 18  # in the log density there, where a Gaussian's is 450
HEAVY_POWER = 5.5  # a density that falls like a lower power has about no fourth moment
