"""Work whose results must not depend on the devices. Arguments: output, then any address and number of a process."""

import sys
import warnings

import jax
import numpy as np

import jaxgeo as jg
from jaxgeo.core.hardware.sharding import over_devices

if len(sys.argv) > 2:
    jax.distributed.initialize(sys.argv[2], 2, int(sys.argv[3]), coordinator_bind_address=sys.argv[2])
warnings.simplefilter("ignore", jg.ConvergenceWarning)
data = jg.datasets.meuse()[:70]
grid = jg.grid(data, 100)
chains = jg.regression.fit("log(zinc) ~ 1", data, sampler="metropolis", warmup=20, draws=20, chains=3, progress=False)
mixture = jg.btg.fit("zinc ~ 1", data, neighbors=6, lambda_range=(-1, 1), priors={"theta1": 0.1}, draws=64)
kriging = jg.kriging.fit("zinc ~ 1", data, covariance=jg.covariance.Exponential(1e5, 300))


def device(rows):
    return rows + (jax.lax.axis_index("rows") if jax.device_count() > 1 else 0)


np.savez(
    sys.argv[1],
    devices=jax.jit(lambda rows: over_devices(device, rows))(np.zeros(12, int)),
    chains=chains.draws["phi"],
    mode=mixture.estimate(),
    mixture=mixture.predict(grid).to_dataarray(),
    kriging=kriging.predict(grid).to_dataarray(),
)
