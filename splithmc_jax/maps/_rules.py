"""The tuning numbers of the maps, each with its reason. None affects the exactness of a draw.

A misfit is half the Fisher divergence that the best Gaussian leaves.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class GaussianRules:
    most_dense: int = 256  # with more parameters, a Gaussian is a diagonal plus a low rank
    rank: int = 32
    least_stretch: float = 1.3  # a smaller one is left to the diagonal
    wild: float = 6.0  # a point or force over this many times the usual length counts less
    prior_draws: float = 0.2  # what a diagonal prior is worth, for each parameter, in noisy draws
    most_widening: float = 30.0  # in one refit, since a flat direction shows no width


@dataclass(frozen=True)
class ScaleRules:
    most: int = 8  # also the candidates from the first screen. The second gives half as many.
    least_correlation: float = 0.15  # between a scale and the log size of a gradient it governs
    least_effect: float = 0.3  # its change of the whitened Hessian over one sd, in Frobenius norm
    steepest_rate: float = 3.0  # of a log precision in its scale. A log sd has 2.
    wide: float = 0.3  # a scale with a larger sd may have a neck
    enough_misfit: float = 0.8  # with less left, no further scale is sought
    # The most of the Gaussian's misfit that layers may leave, to be adopted and to be kept. Layers
    # that suit a posterior leave under a tenth. Those that leave half are wrong in its tails.
    share_to_adopt: float = 0.25
    share_to_keep: float = 0.6
    least_gain: float = 0.02  # the share of the misfit that each part must remove
    noise: float = 0.1  # in a misfit that is summed over many coordinates

    least_skewness: float = 0.4  # for a coordinate to be straightened
    most_straightened: int = 16
    most_draws: int = 1024  # enough to fit the three parameters of a straightening, on this grid:
    centres: tuple[float, ...] = (-1.0, -0.5, 0.0, 0.5)  # in sds, towards the long tail
    widths: tuple[float, ...] = (0.25, 0.5, 1.0)
    skews: tuple[float, ...] = (0.0, 0.2, 0.4, 0.55, 0.7, 0.85)
    # Warm-up's draws understate a scale's long tail. So for a scale, each unit of skew adds this
    # bonus to the mean log likelihood.
    favour: float = 0.06


@dataclass(frozen=True)
class FieldRules:
    most_weights: int = 2**19  # in the Hessian's factor. A table holds each a few times.
    most_hubs: int = 64
    hub_share: float = 0.25  # a hub is linked to this share of all coordinates
    most_busy: int = 2048  # coordinates with so many links that each takes a gradient of its own
    most_misfit: float = 0.5  # in |u + force|² for each parameter. With more, the mode says little.
    most_necks: int = 3  # the tables double in size with each neck
    most_sums: int = 8  # constraints on sums that are sought, as for a field that sums to zero
    # A hub is a scale if one sd of it changes the whitened Hessian by this much, squared, or if the
    # log determinant pulls it by so many sds.
    scale_bending: float = 0.2
    scale_pull: float = 3.0
    longest_reach: float = 4.0  # a table's feature is nearly linear for five sds, or at most this
    table_error: float = 0.1  # in |u|², for each part of the map
    failure_gap: float = 6.0  # a draw has failed if its log weight is this far below the usual
    most_failures: float = 0.25  # with a larger share of failures, other maps are tried


@dataclass(frozen=True)
class LearningRules:
    most_parameters: int = 8192  # with more, too few draws fit in memory to learn from
    all_condition: int = 12  # with no more parameters, all are conditioners
    conditioners: tuple[int, ...] = (8, 16, 32, 64)  # few counts, since each is compiled anew
    scale_score: float = 0.03  # the sum of squared correlations that marks a scale
    hub_score: float = 0.3  # and a hub
    stands_out: float = 4  # a score must also clear this many times the scores' lower quartile
    units: int = 16  # hidden units in a network
    # Where a map is too wide, refinement helps. Where it is too narrow, chains wander for long. So
    # a funnel closes only to this share of its variance, unless the evidence shows that it goes on.
    floor: float = 0.007
    steps: int = 600  # of Adam, in a first pass
    batch: int = 64  # rows in each of those
    rate: float = 0.01
    stretches: int = 8  # of walking in a pass, each after some of Adam's steps
    significant: float = 0.05  # a weight stays zero unless its gradient is this share of its noise


GAUSSIAN, SCALES, FIELD, LEARNING = GaussianRules(), ScaleRules(), FieldRules(), LearningRules()
