"""The reduction of the posterior to a few weighted draws (nodes), which serve for the map of any time.

The nodes are chosen once, so that they reproduce the whole posterior's predictions at trial locations (probes) and at
a few times. `prediction.predictive.nodes` has the method.
"""

import numpy as np

from jaxgeo.core.geometry import thin_plate
from jaxgeo.deformation.new_points import TimeSlice
from jaxgeo.prediction.predictive import nodes
from jaxgeo.prediction.predictive.distributions import Columns
from jaxgeo.prediction.predictive.engine import ComponentForm, Engine, Moments, Predictive

TIMES = 8  # the number of times at which the nodes' error is measured
PROBES = 128  # the number of probes at each of those times


def _engine(values: np.ndarray, size: int = 512) -> Engine:
    """The prediction engine for one time's anomalies."""
    large = 2048 if len(values) <= 32 else 512
    return Engine(TimeSlice(values), ComponentForm(), size, large, bank=int(np.clip(2**20 // len(values) ** 2, 1, 32)))


class NodesForAllTimes:
    """The chosen nodes and their weights, with the anomalies of all times.

    The `draws` to choose from hold their splines' coefficients, and the `anomalies` are (T, N). These and the `probes`
    are in the model's internal units.
    """

    def __init__(self, draws: Columns, knots: np.ndarray, anomalies: np.ndarray, probes: np.ndarray, progress: bool):
        self.knots = knots
        self.anomalies = anomalies
        # The times are mostly ones with large anomalies, whose maps are the hardest to reproduce.
        ranked = np.argsort(-np.nansum(anomalies**2, axis=1), kind="stable")
        times = ranked[(np.linspace(0.1, 0.85, TIMES) ** 2 * len(ranked)).astype(int)]
        zeros = np.zeros(PROBES)
        terms = thin_plate.terms(probes, knots).reshape(PROBES, TIMES, -1)

        def some(numbers: np.ndarray) -> Columns:
            return {name: x[numbers] for name, x in draws.items()}

        def examine(numbers: np.ndarray) -> Moments:
            engines = [_engine(anomalies[time], PROBES) for time in times]
            parts = [engine.examine(some(numbers), (terms[:, i], zeros, zeros)) for i, engine in enumerate(engines)]
            return Moments.side_by_side(parts)

        values = np.column_stack([x.reshape(len(x), -1) for name, x in draws.items() if name != "coefficients"])
        posterior = nodes.WeightedDraws(nodes.standardised(values), np.ones((len(values), 1)))
        effort = nodes.NodeBudget(most=int(np.clip(2e7 / len(knots) ** 2, 256, 1024)), free=0)
        chosen = nodes.choose(posterior, examine, ComponentForm(), 1, effort, progress)
        self.draws = some(chosen.draws)
        self.weights = chosen.weights

    def at(self, time: int) -> Predictive:
        """The predictive distribution given the anomalies in row `time`."""
        return _engine(self.anomalies[time]).at(self.draws, self.weights)
