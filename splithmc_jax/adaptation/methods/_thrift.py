"""Whether a better kernel could save the time that it takes to compile. No clock is involved."""

from ..._support.compiled import compiled, work
from ..._support.functions import evaluate
from ...execution._job import Job

# In additions, of which a CPU makes about five thousand million a second in these programs.
_A_PROGRAM, _A_STEP = 2**33, 10_000  # to compile one, and to take one beside its gradient
_VALUES_PER_GRADIENT = 3
_ESS_PER_CHAIN = 100  # with less, R-hat is seldom under 1.01

_value = compiled(evaluate)  # which keeps its trace


def is_brief(job: Job, price: float, num_programs: int) -> bool:
    """Whether `min_ess`, at `price` gradients for each, takes less time than compiling these."""
    if job.min_ess is None:
        return False
    position = job.coordinates.to_position(job.start)
    jaxpr = _value.trace(job.snapshot, position).jaxpr.jaxpr
    gradient = _VALUES_PER_GRADIENT * work(jaxpr, is_in_loop=True)
    ess = max(job.min_ess, _ESS_PER_CHAIN * job.settings.num_chains)
    return ess * price * (gradient + _A_STEP) < num_programs * _A_PROGRAM
