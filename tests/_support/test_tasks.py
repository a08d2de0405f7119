"""The field's searches share their calls of the target."""

import numpy as np

from splithmc_jax._support.tasks import run_together


def test_tasks_of_any_lengths_get_their_own_answers_from_one_call_a_step():
    sizes = []

    def evaluate(vectors):
        sizes.append(len(vectors))
        return vectors.sum(1), 2 * vectors

    def doubled(vectors, count):
        for _ in range(count):
            _, vectors = yield vectors
        return vectors.sum()

    tasks = [doubled(np.ones((rows, 1)), count) for rows, count in [(1, 3), (2, 0), (3, 1)]]
    assert run_together(evaluate, tasks) == [8, 2, 6]
    assert sizes == [4, 1, 1]
