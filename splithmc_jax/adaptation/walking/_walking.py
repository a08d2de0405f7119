"""Run the pure stages for a job: where they are quickest, and within its budget."""

import functools
import math

import jax
import numpy as np

from ..._support import hosts
from ..._support.arrays import Array, PyTree, on_host, with_floats
from ..._support.compiled import Bundle, compiled, on_accelerator, work
from ..._support.derivatives import evaluate_block
from ..._support.functions import evaluate
from ...execution._devices import place
from ...execution._gradients import Gradients
from ...execution._job import Job, Stream
from ...execution._ledger import OutOfGradients
from ...execution._runner import Runner
from ...maps._bijections import Affine
from ...maps._gaussian import from_scales
from ...maps._map import Map
from ...maps.learnt._training import Learner
from .._faults import Fault
from .._rules import SCOUTS, WALK, scaled
from .._state import Status
from ..stages._advance import WalkPlan, WalkReport, WarmupState, first_state, learn, walk
from ..stages._scouts import Home, Scouts, scout
from ..stages._walkers import Walkers, walkers_at

_IMPROPER = (
    "The chains ran off without bound in warm-up, furthest in {name}: the density looks improper. "
    "Check the sign: the target must return a log density, not an energy or a loss. "
    "If the sign is right, give every parameter a proper prior."
)


def furthest(job: Job, offsets: Array) -> str:
    """The name of the parameter that these rows of offsets move most."""
    return job.coordinates.name(job.coordinates.furthest(offsets))


class Walking:
    """Moves a job's walkers, and evaluates its target for the host.

    On a CPU a few walkers move in NumPy, which takes less time than compiling their program.

    Attributes:
        count: The number of walkers.
        round: The steps in a round.
    """

    def __init__(self, job: Job, runner: Runner) -> None:
        self.job, self.runner, self.size = job, runner, len(job.start)
        count = max(runner.num_chains, WALK.least_walkers)
        batch_size = runner.batch_size
        if on_accelerator() and not job.settings.batch_size:
            if job.max_gradients == math.inf and not job.problem.num_rows:
                count = max(count, min(WALK.free_walkers, int(WALK.free_work / self.gradient_work)))
            batch_size = runner.shards * math.ceil(count / runner.shards)
        self.count = runner.shards * math.ceil(count / runner.shards)
        self.round = min(scaled(WALK.round, self.count), WALK.round)
        self._is_in_numpy = self.count * self.size <= WALK.numpy_entries and not on_accelerator()
        self.evaluate = Gradients(job, runner.ledger, batch_size, runner.num_threads)
        self.seed = job.rng(Stream.WALK).integers(2**32, size=2, dtype=np.uint32)
        self.may_scout = not (job.problem.num_rows or job.gaussian)
        self.may_scout &= self.size <= SCOUTS.most_parameters
        self.first_gaussian = from_scales(*job.problem.guess or (job.start, 1 + 0 * job.start))
        if on_accelerator() and not (job.model or job.gaussian or job.tuning):
            self._share_a_program(self.first_gaussian)

    @functools.cached_property
    def gradient_work(self) -> float:
        """The additions in a gradient of the target, or infinity if they cannot be counted."""
        position = self.job.coordinates.to_position(self.job.start)
        return 1 + 3 * work(_value.trace(self.job.snapshot, position).jaxpr.jaxpr)

    def _first_state(self, walkers: Walkers) -> WarmupState:
        most_rows = int(np.clip(WALK.most_entries // self.size, 256, WALK.most_rows))
        walkers = walkers if self._is_in_numpy else with_floats(walkers, self.runner.dtype)
        return first_state(None, walkers, self.seed, self.round, most_rows)

    def _share_a_program(self, gaussian: Affine) -> None:
        """Have one program evaluate, scout, and walk behind such a Gaussian."""
        vectors = np.zeros((self.count, self.size), self.runner.dtype)
        state = self._first_state(walkers_at(vectors, vectors[:, 0], vectors))
        examples: dict[compiled, tuple] = {
            evaluate_block: (self.evaluate.empty_block(), np.int32(0)),
            walk: (
                state._replace(map=Map(gaussian)),
                WalkPlan(*np.zeros(len(WalkPlan._fields), int)),
            ),
        }
        if self.may_scout:
            examples[scout] = Home(gaussian, vectors[0, 0]), vectors[0], self.seed
        placed = {
            function: place(self._placed(x), self.job.mesh) for function, x in examples.items()
        }
        self.evaluate.programs = Bundle(self.evaluate.evaluator, placed)

    def _placed(self, tree: PyTree) -> PyTree:
        tree = with_floats(tree, self.runner.dtype)
        return place(tree, self.job.mesh) if self.job.mesh else tree

    def set_out(self, status: Status, vectors: Array) -> Status:
        """Start the walkers at these vectors, which are repeated if there are more walkers."""
        walkers = walkers_at(vectors, *self.evaluate(vectors))
        walkers = walkers.take(np.arange(self.count) % len(vectors))
        return status._replace(state=self._first_state(walkers), report=None)

    def walkers(self, status: Status) -> Walkers:
        return on_host(hosts.fetch(status.state.walkers))

    def with_walkers_from(self, status: Status, sources: Array) -> Status:
        return status._replace(
            state=status.state._replace(walkers=self.walkers(status).take(sources))
        )

    def fetched(self, status: Status) -> Status:
        """The status with its map, in float64, and its walkers and evidence on the host."""
        map, state = hosts.fetch((status.map, status.state))
        return status._replace(map=with_floats(map, np.float64), state=state)

    def _walk(self, state: WarmupState, plan: WalkPlan) -> tuple[WarmupState, WalkReport]:
        ledger, map = self.runner.ledger, state.map
        begun, price = int(state.evidence.num_rounds), self.round * self.count
        wanted, last = int(plan.last), int(min(plan.last, begun + ledger.left / price))
        plan = WalkPlan(*np.array(plan._replace(last=last), np.int32))
        if self._is_in_numpy and not map.learnt.maps:
            state = with_floats(hosts.fetch(state), np.float64)
            ring = jax.tree.map(lambda x: np.require(x, requirements="W"), state.evidence)
            state, report = walk(self.evaluate, state._replace(evidence=ring), plan)
        else:
            state, report = self.evaluate.programs(walk, *self._placed((state, plan)))
            report = hosts.fetch(report)
            ledger.spend(price * int(report.num_rounds - begun))
        if report.num_rounds == last < wanted and not (report.is_settled and last >= plan.end):
            raise OutOfGradients
        self.runner.progress.tick(self.round * int(report.num_rounds - begun))
        # The host keeps its own count of the rounds, and its own layers, which have more digits.
        evidence = state.evidence._replace(num_rounds=report.num_rounds)
        map = map._replace(gaussian=state.map.gaussian)
        return state._replace(map=map, evidence=evidence), report

    def _after(self, status: Status, state: WarmupState, report: WalkReport) -> Status:
        """Take in a walk. Refuse a density that grows without bound, and note a flat direction."""
        status = status._replace(map=state.map, state=state._replace(map=None), report=report)
        status = status._replace(has_wall=bool(report.has_wall))
        if not report.is_unbounded:
            return status
        job, walkers = self.job, self.walkers(status)
        name = furthest(job, walkers.vectors - job.start)
        nearby = job.start + np.cos(np.arange(self.size))
        first, second = self.evaluate(np.stack([job.start, nearby]))[0]
        if np.median(walkers.logdensity) > max(first, 0) + WALK.lost_gap or first == second:
            raise ValueError(_IMPROPER.format(name=name))
        return status.with_fault(Fault.FLAT, name=name)

    def walk(self, status: Status, plan: WalkPlan) -> Status:
        """Walk by this plan. The user's own Gaussian is never refitted."""
        plan = plan._replace(refits=plan.refits and not self.job.gaussian)
        return self._after(status, *self._walk(status.state._replace(map=status.map), plan))

    def learn(self, status: Status, learner: Learner, length: int, num_steps: int) -> Status:
        """Make a pass of `learn`, from a `fetched` status that has the learner's map."""
        state, learner = place(
            self._placed((status.state._replace(map=status.map), learner)), self.job.mesh
        )
        plan = WalkPlan(*np.zeros(len(WalkPlan._fields), np.int32))
        walk.ahead(self.evaluate.evaluator, state, self._placed(plan))
        state, report = learn(self._walk, state, learner, length, num_steps)
        return self._after(
            status, state._replace(map=state.map._replace(layers=status.map.layers)), report
        )

    def scout(self, home: Home) -> Scouts:
        given = home, self.job.start, self.seed
        if not on_accelerator():
            return scout(self.evaluate, *given)[0]
        if self.runner.ledger.left < SCOUTS.count * (SCOUTS.probes + SCOUTS.most_steps):
            raise OutOfGradients
        scouts, cost = hosts.fetch(self.evaluate.programs(scout, *self._placed(given)))
        self.runner.ledger.spend(float(cost))
        return scouts

    def with_chains(self, status: Status) -> Status:
        """The status for tuning, with the chains where the first walkers are."""
        return status.with_chains_at(self.walkers(status).vectors[: self.runner.num_chains])


_value = compiled(evaluate)  # `compiled` caches the trace from which the work is counted
