"""What a new process compiles, without JAX's cache on disk and with it."""

import json
import os

import pytest

from tests.support import python

SCRIPT = """
import collections, json, sys, jax
from tests.execution.first_calls import CASES

jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
settings, events = dict(jax.config.values), collections.Counter()
jax.monitoring.register_event_listener(lambda name, **_: events.update([name.split("/")[-1]]))
method = CASES[sys.argv[2]](int(sys.argv[3]))().tuning.method
assert dict(jax.config.values) == settings
print(json.dumps([method, events["cache_misses"], events["cache_hits"]]))
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "most"), [("function", 2), ("regression", 1), ("formula", 3), ("imported", 5)]
)
def test_few_programs_are_compiled_and_a_second_process_compiles_none(case, most, tmp_path):
    plain = {name: x for name, x in os.environ.items() if not name.startswith("JAX_")}

    def run(seed):
        return json.loads(python("-c", SCRIPT, tmp_path, case, seed, env=plain))

    method, misses, hits = run(0)
    assert (hits, 0 < misses <= most) == (0, True), misses
    # A seed also changes the data. On other data, a hierarchy may get another method.
    assert run(int(case != "imported")) == [method, 0, misses]
