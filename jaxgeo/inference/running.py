"""One run of MCMC, from warm-up until there are enough draws."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from tqdm.auto import tqdm

from jaxgeo.core.problems import check_count, check_positive
from jaxgeo.inference.diagnostics import mixing
from jaxgeo.inference.stepping import Density, Sampler, join


@dataclass(frozen=True)
class Schedule:
    """How long to sample: `draws` per chain, or if that is None until every parameter has `target_ess`."""

    chains: int
    warmup: int | None
    draws: int | None
    target_ess: float
    thin: int
    seed: int
    progress: bool

    def __post_init__(self) -> None:
        check_count("chains", self.chains)
        check_count("thin", self.thin)
        check_count("seed", self.seed, least=0)
        check_positive("target_ess", self.target_ess)
        if self.warmup is not None:
            check_count("warmup", self.warmup, least=0)
        if self.draws is not None:
            check_count("draws", self.draws, least=4)

    def random(self, purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, purpose])


def run_chains(
    sampler: Sampler,
    density: Density,
    starts: np.ndarray,
    names: Sequence[str],
    schedule: Schedule,
    monitor: Callable[[Any], Mapping[str, np.ndarray]],
) -> dict[str, Any]:
    """The "draw" and "stats" of each kept step. `monitor` picks from draws the scalars that must mix."""
    keys = np.random.SeedSequence(schedule.seed).generate_state(2 * schedule.chains).reshape(-1, 2)
    with tqdm(desc="warm-up", disable=not schedule.progress, leave=False) as bar:
        chains = sampler.warm_up(density, starts, names, keys, schedule.warmup, bar.update)
    kept, records = 0, []
    first = max(100, int(schedule.target_ess / schedule.chains))
    wanted = schedule.draws or min(first, sampler.most_draws)
    with tqdm(desc="sampling", disable=not schedule.progress, leave=False) as bar:
        chains.tick = bar.update
        while kept < wanted:
            bar.total = wanted * schedule.thin
            record = chains.advance((wanted - kept) * schedule.thin)
            record = {key: record[key] for key in ("draw", "stats")}
            records.append(jax.tree.map(lambda x: x[:, schedule.thin - 1 :: schedule.thin], record))
            kept = wanted
            if schedule.draws is None:
                ess, rhat = np.array([mixing(x) for x in monitor(join(records)["draw"]).values()]).T
                if ess.min() < schedule.target_ess or rhat.max() > 1.01:
                    growth = np.clip(1.03 * schedule.target_ess / ess.min(), 1.1, 2)
                    wanted = min(int(kept * growth), sampler.most_draws)
    return join(records)
