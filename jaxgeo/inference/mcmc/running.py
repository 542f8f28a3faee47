"""One run of MCMC, from warm-up until there are enough draws, with an optional checkpoint."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from operator import itemgetter

import jax
import numpy as np

from jaxgeo.core.hardware.machine import check_memory
from jaxgeo.core.messages import check_count, check_positive
from jaxgeo.core.progress import SilentBar, bar, estimated_bar
from jaxgeo.files.atomic import PathLike
from jaxgeo.inference.diagnostics import ess_and_rhat
from jaxgeo.inference.mcmc.chains import Chains, Density, Record, Retunable, Sampler, SamplerInputs, join
from jaxgeo.inference.mcmc.checkpoints import Checkpoint

_MOST_RETUNINGS = 4
_USUAL_WARMUP = 500  # the number of warm-up steps that the progress bar expects by default
_MOST_STEPS = 2 * 10**9
# A function from the draws to the named (chain, draw) arrays whose mixing decides when to stop.
Monitor = Callable[[dict[str, np.ndarray]], Mapping[str, np.ndarray]]


@dataclass(frozen=True)
class Schedule:
    """The settings of a run of MCMC.

    Each chain keeps `draws` draws. If that is None, sampling goes on until every parameter has an effective sample size
    of `target_ess` and an R-hat of at most `target_rhat`, or until the sampler's `most_draws`.
    """

    chains: int
    warmup: int | None
    draws: int | None
    target_ess: float
    thin: int
    seed: int
    progress: bool
    checkpoint: PathLike | None = None
    target_rhat: float = 1.01

    def __post_init__(self) -> None:
        check_count("chains", self.chains, most=10_000)
        check_count("thin", self.thin)
        check_count("seed", self.seed, least=0)
        check_positive("target_ess", self.target_ess)
        if self.warmup is not None:
            check_count("warmup", self.warmup, least=0)
        if self.draws is not None:
            check_count("draws", self.draws, least=4)
        kept = int(self.chains) * int(self.draws or 100)
        check_memory(
            100 * kept,
            f"{self.chains} chains of {self.draws or 100:,} draws do not fit in memory. Ask for fewer, and raise thin.",
        )
        steps = kept * int(self.thin) + int(self.chains) * int(self.warmup or 0)
        if steps > _MOST_STEPS:
            raise ValueError(
                f"The chains would take {steps:,} steps, and the limit is {_MOST_STEPS:,}. Lower warmup, draws or thin."
            )

    def random(self, purpose: int) -> np.random.Generator:
        """A generator made from the seed. Each number given as `purpose` has its own independent stream."""
        return np.random.default_rng([self.seed, purpose])

    @property
    def keys(self) -> np.ndarray:
        """A raw JAX key for each chain."""
        return np.random.SeedSequence(self.seed).generate_state(2 * self.chains).reshape(-1, 2)


def run_chains(
    sampler: Sampler,
    density: Density,
    starts: np.ndarray,
    names: Sequence[str],
    schedule: Schedule,
    monitor: Monitor,
    states: Sequence[np.ndarray] | None = None,
) -> Record:
    """Warm up the chains and sample, or resume from the checkpoint or from the `states` of an earlier run.

    The result holds the "draw" and "stats" of each kept step, and the last "states", from which a later run can go on.
    """
    settings = (sampler.name, schedule.warmup, schedule.thin, schedule.keys)
    checkpoint = Checkpoint(schedule.checkpoint, (density, starts, settings))
    saved = checkpoint.read()
    if saved:
        states = saved["states"]
    with estimated_bar(schedule.progress, "warm-up", schedule.warmup or _USUAL_WARMUP) as shown:
        begin = sampler.warm_up if states is None else sampler.begin
        chains = begin(
            SamplerInputs(
                density=density,
                starts=starts,
                names=names,
                keys=schedule.keys,
                steps=schedule.warmup,
                tick=shown.update,
            )
        )
    if states is not None:
        chains.restore(states)
    if saved:
        checkpoint.confirm(saved, chains)
    records = [saved["records"]] if saved and saved["records"] else []
    checkpoint.write(chains, records)
    # A resumed run records the parts that its checkpoint has, since one of format 1 does not say what was tried.
    usual_parts = ["draw", "stats", "tried"] if isinstance(sampler, Retunable) else ["draw", "stats"]
    parts = list(records[0]) if records else usual_parts
    done = _length(records) * schedule.thin
    with bar(schedule.progress, "sampling", done + 1, done) as shown:
        chains.tick = shown.update
        joined = _until_mixed(sampler, chains, records, parts, schedule, checkpoint, monitor, shown)
    return {"draw": joined["draw"], "stats": joined["stats"], "states": chains.snapshot()}


def _until_mixed(
    sampler: Sampler,
    chains: Chains,
    records: list[Record],
    parts: list[str],
    schedule: Schedule,
    checkpoint: Checkpoint,
    monitor: Monitor,
    shown: SilentBar,
) -> Record:
    """Lengthen the records until the schedule is met. Chains that are stuck are tuned again."""
    first = wanted = schedule.draws or min(max(100, int(schedule.target_ess / schedule.chains)), sampler.most_draws)
    while True:
        shown.total = shown.n + max(wanted - _length(records), 0) * schedule.thin
        joined = _extend(chains, records, parts, wanted, schedule, checkpoint)
        if schedule.draws is not None or wanted >= sampler.most_draws:
            return joined
        ess, rhat = np.array([ess_and_rhat(x) for x in monitor(joined["draw"]).values()]).T
        if ess.min() >= schedule.target_ess and rhat.max() <= schedule.target_rhat:
            return joined
        may_retune = "tried" in joined and checkpoint.retunings < _MOST_RETUNINGS
        if isinstance(sampler, Retunable) and may_retune and _stuck(joined, ess.min(), schedule):
            sampler.retune(chains, joined["tried"])
            checkpoint.retunings += 1
            records = []  # The draws so far count as warm-up.
            wanted = first
        else:
            growth = np.clip(1.03 * schedule.target_ess / ess.min(), 1.1, 1.6)
            wanted = min(int(wanted * growth), sampler.most_draws)


def _length(records: list[Record]) -> int:
    """The number of draws of each chain that the records hold."""
    return sum(record["stats"]["lp"].shape[1] for record in records)


def _extend(
    chains: Chains, records: list[Record], parts: list[str], wanted: int, schedule: Schedule, checkpoint: Checkpoint
) -> Record:
    """Add to the records until they hold `wanted` draws of each chain, and return those."""
    thin = schedule.thin
    while (missing := wanted - _length(records)) > 0:
        count = min(missing, checkpoint.stride(chains.pace / thin))
        record = chains.advance(count * thin)
        records.append(jax.tree.map(lambda x: x[:, thin - 1 :: thin], {part: record[part] for part in parts}))
        checkpoint.write(chains, records, due=count == missing)
    return jax.tree.map(itemgetter((slice(None), slice(wanted))), join(records))


def _stuck(record: Record, ess: float, schedule: Schedule) -> bool:
    """Whether the chains mix so much worse than their acceptance rate implies that it is quicker to start again."""
    accepted = record["stats"]["accepted"]
    promised = accepted.mean() / (2 - accepted.mean())  # effective draws for each draw, if rejections are independent
    return bool(accepted.size * (1 / ess - 1 / schedule.target_ess) * promised > 1.2)
