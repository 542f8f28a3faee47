"""Each predictor's own options."""

from dataclasses import dataclass
from typing import Annotated, Any

from typer import Option

import jaxgeo as jg
from jaxgeo.cli.options import Seed, Source


@dataclass
class Regression:
    """Bayesian spatial regression, for one response or several."""

    formula: Annotated[list[str], Option("--formula", "-f", help="Such as 'log(zinc) ~ sqrt(dist)'; one per response.")]
    correlation: Annotated[str, Option(help="exponential, matern, spherical or gaussian.")] = "exponential"
    model: Annotated[int | None, Option(help="The covariance structure, 1 to 7.")] = None
    sampler: Annotated[str, Option(help="auto, independence, nuts or metropolis.")] = "auto"
    chains: Annotated[int, Option(help="The number of chains.")] = 4
    draws: Annotated[int | None, Option(help="Draws per chain. By default, as many as are needed.")] = None
    seed: Seed = 0

    def fit(self, data: Any, source: Source) -> Any:
        return jg.regression.fit(data=data, coords=source.names, progress=source.progress, **vars(self))


METHODS: dict[str, type] = {"regression": Regression}
