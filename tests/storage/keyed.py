"""The sets behind the fixtures that have keys and named coefficients."""

import numpy as np
import pandas as pd

import splithmc_jax as shmc
from tests.many.counts import stores

KEYS = [(pd.Interval(number, number + 1), pd.NaT) for number in range(3)]
FAR = np.array([500.0, 510.0])


def by_formula(**options):
    frames = dict(zip(KEYS, stores("abc", "ade", "afg").values(), strict=True))
    return shmc.sample_many(0, lambda x: shmc.models.formula("y ~ f + x", x), frames, **options)


def far_from_the_start(prior=0.0, **options):
    def make(y):
        return lambda x: -((x - y) ** 2) / 2 - prior * x * (x > 9)

    return shmc.sample_many(0, make, FAR, 0.0, **options)
