"""A logistic regression whose rows are spread over several processes. Run one copy on each host.

On a TPU pod or under Slurm it needs no arguments. To try it on one machine:

    python examples/several_hosts.py --coordinator localhost:9911 --processes 2 --index 0 &
    python examples/several_hosts.py --coordinator localhost:9911 --processes 2 --index 1
"""

import argparse

import jax
import numpy as np

import splithmc_jax as shmc

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("--coordinator", help="host:port of process 0")
parser.add_argument("--processes", type=int)
parser.add_argument("--index", type=int)
options = parser.parse_args()
jax.distributed.initialize(options.coordinator, options.processes, options.index)

# Each process reads, or here makes up, only its own rows.
rng = np.random.default_rng(jax.process_index())
X = rng.normal(size=(5000, 3))
y = rng.logistic(size=len(X)) < X @ [1.0, -0.5, 0.0]

model = shmc.models.logistic(X, y, local_rows=True)
result = shmc.sample(0, model, num_draws=500, mesh=jax.make_mesh((jax.device_count(),), ("rows",)))
if jax.process_index() == 0:
    print(result.summary())
