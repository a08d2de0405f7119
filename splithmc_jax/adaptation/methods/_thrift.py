"""Whether a better kernel could save the time that it takes to compile. No clock is involved."""

from ..._support.compiled import work_of
from ..._support.functions import evaluate
from ...execution._job import Job

# In additions, of which a CPU makes about five thousand million a second in these programs.
_A_PROGRAM, _A_STEP = 2**33, 10_000  # to compile one, and to take one beside its gradient
_VALUES_PER_GRADIENT = 3
_ESS_PER_CHAIN = 100  # with less, R-hat is seldom under 1.01


def is_brief(job: Job, price: float, num_programs: int) -> bool:
    """Whether `min_ess`, at `price` gradients for each, takes less time than compiling these."""
    if job.min_ess is None:
        return False
    position = job.coordinates.to_position(job.start)
    gradient = _VALUES_PER_GRADIENT * work_of(lambda x: evaluate(job.snapshot, x), position)
    ess = max(job.min_ess, _ESS_PER_CHAIN * job.settings.num_chains)
    return ess * price * (gradient + _A_STEP) < num_programs * _A_PROGRAM
