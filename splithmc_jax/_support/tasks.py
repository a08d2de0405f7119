"""Run searches side by side, so that their gradients are asked for in one batch."""

from collections.abc import Generator, Sequence
from typing import Any, TypeVar

import numpy as np

from .derivatives import Evaluate

T = TypeVar("T")
# A task yields vectors, is sent their log densities and gradients, and returns its result.
Task = Generator[np.ndarray, Any, T]


def run_together(evaluate: Evaluate, tasks: Sequence[Task[T]]) -> list[T]:
    answers: dict[int, Any] = dict.fromkeys(range(len(tasks)))
    results = {}
    while answers:
        asked = {}
        for place, answer in answers.items():
            try:
                asked[place] = tasks[place].send(answer)
            except StopIteration as end:
                results[place] = end.value
        cuts = np.cumsum([len(x) for x in asked.values()])[:-1]
        found = evaluate(np.concatenate([*asked.values()])) if asked else ()
        answers = dict(
            zip(asked, zip(*(np.split(x, cuts) for x in found), strict=True), strict=True)
        )
    return [results[place] for place in range(len(tasks))]


def run_alone(evaluate: Evaluate, task: Task[T]) -> T:
    return run_together(evaluate, [task])[0]
