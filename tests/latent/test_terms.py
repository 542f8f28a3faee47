"""The sum of terms and its algebra, against SciPy's normal distribution."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

from jaxgeo.core.linalg.gaussian import NormalPrior
from jaxgeo.core.linalg.solvers import Dense, Kronecker
from jaxgeo.core.linalg.vecchia import Plan, Vecchia
from jaxgeo.covariance import Coregional, Exponential, Nugget, Spherical
from jaxgeo.data.stacking import with_response_coordinate
from jaxgeo.latent.model import LatentModel
from jaxgeo.latent.observed import Observed
from jaxgeo.latent.terms import Field, Term, Trend
from tests.surveys import anywhere, kriged

pytestmark = pytest.mark.usefixtures("x64")
SITES, RANDOM = anywhere(20, (5, 5)), np.random.default_rng(0)
DESIGN, VALUES = np.column_stack([np.ones(20), RANDOM.normal(size=20)]), RANDOM.normal(size=20)


class Sides(Term):
    """An effect for the rows whose covariate is negative, and another for the rest."""

    def columns(self, design):
        return jax.nn.one_hot(1 * (design[..., 1] > 0), 2)

    def prior(self, count):
        return NormalPrior(jnp.zeros(count), jnp.eye(count) / 0.7)


@pytest.mark.parametrize("plan", [None, Plan.of(SITES, 19)], ids=["dense", "Vecchia"])
def test_a_further_term_is_one_class(plan):
    model = LatentModel((Trend(), Field(Exponential(1.0, 2.0)), Sides(), Field(Nugget(0.3))))
    data = Observed.padded(SITES, DESIGN, VALUES, plan)
    system = jax.jit(lambda: data.conditioned(model.at({"sigma2": 1.5})))()
    side = DESIGN[:, 1] > 0
    field = 1.5 * np.exp(-cdist(SITES, SITES) / 2)
    signal = field + 0.49 * (side[:, None] == side)
    matrix = signal + 0.3 * np.eye(20)
    wide = stats.multivariate_normal(cov=matrix + 1e5 * DESIGN @ DESIGN.T).logpdf(VALUES) + np.log(2e5 * np.pi)
    assert system.log_likelihood == pytest.approx(wide, abs=1e-4)
    cross = np.pad(field, ((0, 0), (0, len(data.values) - 20)))
    mean, variance = system.predict(cross, np.full(20, 1.5), model.columns(data.design[:20]))
    expected = kriged(matrix, signal, signal, DESIGN, DESIGN, VALUES)
    np.testing.assert_allclose([mean, variance], [expected[0], np.diagonal(expected[1])])


SHARED, NOISE = Coregional([[1, 0.5], [0.5, 2]], Exponential(1, 2)), Coregional(0.2 * np.eye(2), Nugget(1))


@pytest.mark.parametrize(
    ("covariance", "options", "algebra"),
    [
        (SHARED + NOISE, {}, Kronecker),
        (SHARED + NOISE + Coregional(np.eye(2), Spherical(1, 3)), {}, Dense),
        (SHARED + NOISE, {"errors": np.linspace(0, 1, 20)}, Dense),
        (SHARED + NOISE, {"plan": Plan.of(SITES[:10], 9, np.arange(20).reshape(10, 2))}, Vecchia),
    ],
)
def test_the_algebra_follows_the_structure(covariance, options, algebra):
    points = with_response_coordinate(SITES[:10], np.zeros((10, 2), int)).reshape(20, 3)
    data = Observed.padded(points, DESIGN, VALUES, shared=SITES[:10], **options)
    system = jax.jit(lambda: data.conditioned(LatentModel.of(covariance).at({"beta": np.array([1.0, 2])})))()
    matrix = covariance(points) + np.diag(options.get("errors", np.zeros(20)))
    assert type(system.solver) is algebra
    assert system.log_likelihood == pytest.approx(stats.multivariate_normal(DESIGN @ [1, 2], matrix).logpdf(VALUES))
