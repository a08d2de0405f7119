"""What warm-up can find wrong with a target. A fault is a code until it is reported."""

import enum
from typing import Any


class Fault(enum.Enum):
    """A problem that warm-up found. The value is its warning's text; checkpoints hold the name."""

    FLAT = (
        "The chains ran off without bound along a flat direction, furthest in {name}: it is "
        "unidentified, and the density looks improper. Give it a proper prior."
    )
    MOVED = (
        "Warm-up moved chains {chains}, which sat apart from the rest, furthest in {name}. They "
        "may have been in another mode, which the draws and R-hat now miss. Sample from those "
        "starts separately, and compare."
    )
    HOPELESS = (
        "In warm-up the chains barely moved, or sat in different places, and trajectories of "
        "{steps} steps did not help. The draws will be too few to trust. Look for separate modes, "
        "an unidentified parameter or a curved ridge. Reparameterise, or use NUTS."
    )
    ROUNDING = (
        "{dtype} rounds {rounded}, which is too coarse for the accept step. {advice} remove large "
        "constants and offsets from the model."
    )
    OTHER_MODE = (
        "The density has another mode, furthest away in {name}, which holds real mass and which "
        "the chains do not reach. The draws and R-hat miss it. Sample from other starts, and "
        "compare. If it only swaps labels or signs, add a constraint that fixes them."
    )
    HEAVY = (
        "The density has heavy tails, or a distant mode, along {name}. The draws may cut them off, "
        "so trust quantiles over the mean and sd. Sample it on a scale with lighter tails, or use "
        "NUTS."
    )

    def sentence(self, **details: Any) -> str:
        return self.value.format(**details)


def rounding_details(dtype: Any, energy: float, position: float = 0.0) -> dict[str, str]:
    """The details for `Fault.ROUNDING`, from the log density's and a position's errors."""
    rounded = f"a parameter by about {position:.2g} standard deviations"
    return {
        "dtype": dtype.name,
        "rounded": f"the log density by about {energy:.2g}" if energy >= position else rounded,
        "advice": "Use float64 (set JAX_ENABLE_X64=1), or" if dtype == "f4" else "To mend it,",
    }
