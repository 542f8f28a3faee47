"""The field in a user's own program: `from_white` beside GraphGP, and a censored field beside NumPyro's HSGP."""

import importlib.util
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.harness import compare, measure, report

SIDE = 2000.0
RANGE = 100.0
VARIANCE = 1.0
NOISE = 0.3
NEIGHBOURS = 15
STEPS = 1500
SEEDS = 2
UNSHOWN = ("cold", "memory")  # which the exact draw of the truth would swell
BASES = 70  # HSGP's basis functions along each axis


def _inputs(count: int) -> tuple[np.ndarray, np.ndarray]:
    random = np.random.default_rng(0)
    return random.uniform(0, SIDE, (count, 2)), random.normal(size=count)


def _timed_gradient(colour: Callable, *arguments: Any) -> Callable:
    """The value of Σ field², and its gradient in the variance, the range and the normals."""
    import jax

    function = jax.jit(jax.value_and_grad(lambda *given: (colour(*given) ** 2).sum(), argnums=(0, 1)))
    placed = jax.device_put((np.array([VARIANCE, RANGE]), *arguments))
    return lambda: jax.block_until_ready(function(*placed))


def from_white(count: int) -> Callable:
    import jax

    import jaxgeo as jg

    def colour(parameters: Any, normals: Any, sites: Any, plan: Any) -> Any:
        return jg.field.GaussianField(jg.covariance.Exponential(*parameters), sites, plan=plan).from_white(normals)

    jax.config.update("jax_enable_x64", True)
    sites, normals = _inputs(count)
    return _timed_gradient(colour, normals, sites, jg.field.plan(sites, NEIGHBOURS))


def graphgp(count: int) -> Callable:
    import graphgp as peer
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    sites, normals = _inputs(count)
    graph = peer.build_graph(jnp.asarray(sites), n0=100, k=NEIGHBOURS)
    distances = jnp.append(0, np.geomspace(1e-3, 2 * SIDE, 1000))

    def colour(parameters: Any, normals: Any, graph: Any) -> Any:
        return peer.generate(graph, (distances, parameters[0] * jnp.exp(-distances / parameters[1])), normals)

    return _timed_gradient(colour, normals, graph)


def _censored_data(count: int, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sites, an exact draw of the field there, and its noisy measurements, of which those below 0 are reported as 0."""
    from scipy.linalg import cholesky
    from scipy.spatial.distance import cdist

    random = np.random.default_rng(seed)
    sites = random.uniform(0, SIDE, (count, 2))
    root = cholesky(VARIANCE * np.exp(-cdist(sites, sites) / RANGE), lower=True, overwrite_a=True, check_finite=False)
    truth = 0.25 + root @ random.normal(size=count)
    return sites, truth, np.maximum(truth + NOISE * random.normal(size=count), 0)


def censored(method: str, count: int, seed: int) -> Callable:
    import jax
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist
    import optax
    from numpyro.contrib.hsgp.approximation import hsgp_matern
    from numpyro.infer import SVI, Predictive, Trace_ELBO, autoguide, init_to_median

    import jaxgeo as jg

    sites, truth, measured = _censored_data(count, seed)

    def model(plan: Any) -> None:
        variance = numpyro.sample("variance", dist.LogNormal(0.7, 1))
        length = numpyro.sample("range", dist.LogNormal(np.log(250), 1))
        noise = numpyro.sample("noise", dist.HalfNormal(1))
        if method == "HSGP":
            centred = jnp.asarray(sites - SIDE / 2)
            field = hsgp_matern(centred, nu=0.5, alpha=variance, length=length, ell=0.6 * SIDE, m=BASES)
        else:
            field = jg.field.sample("field", jg.covariance.Exponential(variance, length), sites, plan)
        level = numpyro.deterministic("level", numpyro.sample("mean", dist.Normal(0, 2)) + field)
        below = jax.scipy.special.log_ndtr(-level / noise)
        numpyro.factor("data", jnp.where(measured > 0, dist.Normal(level, noise).log_prob(measured), below).sum())

    def work() -> dict[str, float]:
        began = time.perf_counter()
        plan = None if method == "HSGP" else jg.field.plan(sites, NEIGHBOURS)
        guide = jg.field.Guide(model) if method == "Guide" else autoguide.AutoNormal(model, init_loc_fn=init_to_median)
        svi = SVI(model, guide, optax.adam(optax.cosine_decay_schedule(0.05, STEPS), b2=0.95), Trace_ELBO())
        fitted = svi.run(jax.random.key(0), STEPS, plan, progress_bar=False)
        names = ["variance", "range", "noise", "level"]
        predictive = Predictive(model, guide=guide, params=fitted.params, num_samples=200, return_sites=names)
        draws = jax.device_get(predictive(jax.random.key(1), plan))
        errors = draws["level"].mean(axis=0) - truth
        return {
            "seconds": time.perf_counter() - began,
            **{name: float(np.median(draws[name])) for name in names[:3]},
            "RMSE of the field": float(np.sqrt(np.mean(errors**2))),
            "95 % coverage": float(np.mean(np.abs(errors) < 1.96 * draws["level"].std(axis=0))),
        }

    return work


def speed() -> None:
    ours = measure(from_white, 100_000)
    if importlib.util.find_spec("graphgp") is None:
        print("GraphGP is not installed, so jaxgeo is timed alone.")
        return report([ours])
    report([compare("value and gradient of from_white, 100,000 sites", "GraphGP", measure(graphgp, 100_000), ours)])


def recovery() -> None:
    runs = [(method, seed) for method in ("Guide", "HSGP") for seed in range(SEEDS)] + [("AutoNormal", 0)]
    rows = []
    for method, seed in runs:
        found = measure(censored, method, 10_000, seed, repeats=0)
        rows.append({"method": method, "seed": seed} | {name: found[name] for name in found if name not in UNSHOWN})
    report(rows)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["speed", "recovery"]:
        {"speed": speed, "recovery": recovery}[part]()
