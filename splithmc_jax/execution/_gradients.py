"""Evaluate a job's target at any number of vectors on the host, with one compiled program."""

import math

import numpy as np

from .._support import hosts
from .._support.arrays import Array, joined
from .._support.compiled import Bundle, in_threads
from .._support.derivatives import Evaluator, block_shape, evaluate_block
from ._job import Job
from ._ledger import Ledger


class Gradients:
    """An `Evaluate` on the host, in float64, which enters what it spends in the ledger.

    Attributes:
        programs: Calls the programs that hold the target.
    """

    def __init__(self, job: Job, ledger: Ledger, batch_size: int, num_threads: int) -> None:
        self.dtype, self._size = job.coordinates.layout.dtype, len(job.start)
        self._ledger, self._batch_size, self._num_threads = ledger, batch_size, num_threads
        self.evaluator = Evaluator(job.density, job.settings.batch_size, job.mesh)
        self.programs = Bundle(self.evaluator, {})

    def empty_block(self, batch_size: int = 0) -> np.ndarray:
        return np.zeros(block_shape(batch_size or self._batch_size, self._size), self.dtype)

    def __call__(self, vectors: Array, batch_size: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """The last batch is filled up with repeated rows, which count as gradients spent."""
        if not len(vectors):
            return np.zeros(0), np.asarray(vectors)
        most, batch_size, size = self.empty_block(batch_size).shape
        batches = np.resize(vectors, (math.ceil(len(vectors) / batch_size), batch_size, size))
        self._ledger.spend(len(batches) * batch_size)

        def evaluate(first: int) -> list[np.ndarray]:
            own, block = batches[first : first + most], self.empty_block(batch_size)
            block[: len(own)] = own
            results = hosts.fetch(self.programs(evaluate_block, block, np.int32(len(own))))
            return [x[: len(own)].reshape(-1, *x.shape[2:]) for x in results]

        found = joined(in_threads(evaluate, range(0, len(batches), most), self._num_threads))
        values, slopes = (x[: len(vectors)].astype(np.float64) for x in found)
        return values, slopes
