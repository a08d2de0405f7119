"""What is too large is refused before it is built, under `ulimit -v` too."""

import sys

import numpy as np
import pandas as pd
import pytest

import splithmc_jax as shmc
from splithmc_jax.models import formula
from tests.support import python

ROWS = np.arange(20_000)
DATA = pd.DataFrame({name: ROWS * step % 401 for name, step in zip("abc", (1, 7, 31), strict=True)})
DATA = DATA.assign(y=np.sin(ROWS), row=ROWS)
NAMES = [f"x{i}" for i in range(60)]


@pytest.mark.parametrize(
    ("right", "words"),
    [
        ("C(a) * C(b) * C(c)", "over 100,000 columns"),
        ("*".join(NAMES), "over 20,000 terms"),
        (f"({'+'.join(NAMES)})^30", "over 20,000 terms"),
        (":".join(f"C(a > {i})" for i in range(13)), "13 factors, over the limit"),
        ("(" * 5000 + "a" + ")" * 5000, "nested over 40 deep"),
        ("poly(a, 10^9)", "over the limit of 1,000 columns"),
        ("bs(a, df=10^9)", "over the limit of 1,000 columns"),
        ("(C(a) | b)", "401 columns vary with 'b'"),
    ],
    ids=range(8),
)
def test_an_oversize_formula(right, words):
    with pytest.raises(ValueError, match=words):
        formula(f"y ~ {right}", DATA)


def test_too_many_classes_or_chains():
    for options in ({"y": ROWS}, {"y": ROWS % 3, "classes": range(10**12)}):
        with pytest.raises(ValueError, match="over 10,000 classes"):
            shmc.models.ordinal(DATA.y, **options)
    with pytest.raises(ValueError, match="num_chains is 1,000,000,000, over the limit"):
        shmc.warmup(0, lambda x: -(x**2), 0.0, num_chains=10**9)


LIMITED = """
import resource, numpy as np, splithmc_jax as shmc
from tests.test_limits import DATA, ROWS, formula
formula("y ~ a", DATA)
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2 * 10**9,) * 2)
for call in [
    lambda: formula("y ~ C(row)", DATA),
    lambda: formula("y ~ C(a):C(b > 200):C(row %% 20)", DATA[:500], log_prior=lambda _: 0.0),
    lambda: shmc.models.ordinal(DATA.y, ROWS % 9000),
    lambda: shmc.sample(0, shmc.models.multinomial(DATA.y, ROWS % 5000)),
    lambda: shmc.warmup(0, lambda x: -x @ x, np.zeros(1000), num_chains=10_000),
]:
    try:
        call()
    except ValueError as error:
        print(error)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_the_limit_on_address_space_counts():
    assert python("-c", LIMITED).count("over the limit of") == 5
