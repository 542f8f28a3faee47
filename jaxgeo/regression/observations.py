"""The data as `prepare` gives them to a user's own program, and the pure functions `log_likelihood` and `predict`."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxgeo.core.arrays import AnyArray, precise
from jaxgeo.core.geometry.distance import as_points
from jaxgeo.core.geometry.origin import Origin
from jaxgeo.core.hardware.padding import Padding
from jaxgeo.core.linalg.gaussian import NormalPrior
from jaxgeo.core.linalg.vecchia import Plan
from jaxgeo.core.messages import check_choice
from jaxgeo.core.parameters import Parameters, parameters_of
from jaxgeo.covariance import Covariance, Nugget
from jaxgeo.covariance.metrics import metric_of, plan_in
from jaxgeo.covariance.terms import WithTerms
from jaxgeo.data.sample import Sample
from jaxgeo.data.stacking import NEW_SPECIMEN, row_numbers
from jaxgeo.latent.model import LatentModel
from jaxgeo.latent.observed import Observed
from jaxgeo.latent.targets import targets
from jaxgeo.regression.covariance_model import numbered


class _Default(str):
    """A default that can be told from the same word given by the caller."""


PREPARED = _Default("exponential")  # stands for the correlation that the data were prepared for


class Observations(eqx.Module):
    """The data of a normal regression as arrays, which `prepare` makes from a table.

    There are N observations of m responses at n sites, stacked response by response.

    Attributes:
        sites: the (n, d) coordinates, as in the table. Longitude and latitude become km east, north and up from the
            middle of the sites. With random terms the coordinates are measured from that middle, and are followed by
            columns for the terms, such as each row's group.
        design: the (N, p) design matrix of the trend.
        values: the (N,) observations.
        present: the index of each observation among all mn, as response · n + site; or None if none is missing.
        responses: the number of responses, m.
        plan: the order and neighbours of Vecchia's likelihood, or None for the dense likelihood.
        padding: which observations and columns of the design are real, if the arrays have been padded.
        template: the form of the covariance, if it is none of the seven numbered models.
        errors: the (N,) known variances of measurement, if there are any.
        correlation: the name of the correlation function of a numbered model.
        origin: the point from which sites are measured, in the calculations and in the template.
        rounding: the error of rounding the sites to single precision, which is added back once they are centred.

    Examples:
        >>> data = jg.datasets.meuse().assign(lead=lambda table: table["lead"].where(table.index >= 5))
        >>> observations = jg.regression.prepare(["log(zinc) ~ 1", "log(lead) ~ 1"], data)[0]
        >>> observations.responses, observations.values.shape
        (2, (305,))
    """

    sites: Float[AnyArray, "n d"]
    design: Float[AnyArray, "N p"]
    values: Float[AnyArray, " N"]
    present: Int[AnyArray, " N"] | None = None
    responses: int = eqx.field(static=True, default=1)
    plan: Plan | None = None
    padding: Padding | None = None
    template: Covariance | None = None
    errors: Float[AnyArray, " N"] | None = None
    correlation: str = eqx.field(static=True, default="exponential")
    origin: Origin | None = None
    rounding: Float[AnyArray, "n d"] | None = None

    @classmethod
    def of(cls, sample: Sample, neighbors: int | None, template: Covariance | None, correlation: str) -> "Observations":
        frame = sample.frame
        values = sample.values.T.ravel()
        is_present = ~np.isnan(values)
        numbers = row_numbers(is_present).reshape(-1, len(sample)).T
        template = template and frame.centred(template)
        origin = Origin.of(frame.origin, bool(frame.coords.geographic), frame.clock.start if frame.clock else None)
        is_centred = frame.coords.geographic or sample.random
        sites = sample.sites if is_centred else np.asarray(origin.restored(jnp.asarray(sample.sites)))
        return cls(
            sites=sites,
            design=(sample.membership[:, None] * sample.design).reshape(len(values), -1)[is_present],
            values=values[is_present],
            present=None if is_present.all() else np.flatnonzero(is_present),
            responses=len(sample.formulas),
            plan=plan_in(metric_of(template, sample.sites), sample.sites, neighbors, numbers) if neighbors else None,
            template=template,
            errors=None if sample.errors is None else sample.errors.T.ravel()[is_present],
            correlation=correlation,
            origin=None if sample.random else origin,
            rounding=sites - sites.astype(np.float32),
        )

    def select(self, stacked: Array, axis: int) -> Array:
        """Keep the observed entries of `stacked` along an `axis` of length mn, which runs response by response.

        Examples:
            >>> observations.select(jnp.zeros(2 * 155), axis=0).shape
            (305,)
        """
        return stacked if self.present is None else jnp.take(stacked, self.present, axis, mode="clip")

    @property
    def by_site(self) -> Array:
        """The (n, m) index in `values` of each response at each site, or −1 where it is missing."""
        rows = jnp.arange(len(self.values))
        if self.present is not None:
            rows = jnp.full(self.responses * len(self.sites), -1).at[self.present].set(rows, mode="drop")
        elif self.padding is not None:
            rows = jnp.where(self.padding.rows, rows, -1)
        return rows.reshape(self.responses, -1).T

    def _centred(self, sites: AnyArray) -> Array:
        """Measure sites from the origin, unless they already are."""
        points = as_points(sites)
        is_in_km = self.origin is not None and self.origin.axes is not None and points.shape[1] == self.sites.shape[1]
        return points if self.origin is None or is_in_km else self.origin.centred(points)

    def _points(self, sites: Array, samples: AnyArray) -> Array:
        """The points of all m responses at c centred sites, stacked by response.

        With several responses, a last coordinate says which response and which of the `samples` a point belongs to.
        """
        if self.responses == 1:
            return sites
        labels = jnp.arange(self.responses)[:, None] + self.responses * samples
        return jnp.column_stack([jnp.tile(sites, (self.responses, 1)), labels.ravel().astype(sites.dtype)])

    def _observed(self) -> Observed:
        """The data as the solvers take them. Complete responses go site by site, for the Kronecker solver."""
        sites = self._centred(self.sites)
        if self.rounding is not None and sites.dtype == np.float32 and self.rounding.shape == sites.shape:
            sites += self.rounding.astype(sites.dtype)
        points = self.select(self._points(sites, np.arange(len(sites))), axis=0)
        data = Observed(points, self.design, self.values, self.plan, self.padding, self.errors)
        if self.responses == 1 or self.present is not None or self.plan or self.padding:
            return data
        site_by_site = np.arange(len(points)).reshape(self.responses, -1).T.ravel()
        return jax.tree.map(lambda x: x[site_by_site], data)._replace(shared=sites)

    def _model(self, symbols: Parameters, correlation: str, prior: NormalPrior | None = None) -> LatentModel:
        """The latent model that has parameters with these names. An unknown name is an error."""
        family = self.correlation if correlation is PREPARED else correlation
        form = self.template or numbered(symbols, family, self.responses)
        if "tau2" in symbols and not form.responses and not any(own.is_nugget for own in parameters_of(form)):
            form += Nugget(0.0)
        known = ["beta", *(own.symbol for own in parameters_of(form) if own.symbol)]
        for name in symbols:  # these may include NumPyro sample sites, such as "phi[0]"
            if name != "beta_white" and name not in known:
                check_choice("parameter of this model:", name.partition("[")[0], known)
        return LatentModel.of(form, prior)

    def _at(self, parameters: Parameters, correlation: str) -> LatentModel:
        """The latent model at these values of the parameters. An absent variance is zero."""
        values = {name: jnp.asarray(x, jnp.result_type(self.values, float)) for name, x in parameters.items()}
        if self.responses == 1:
            scalar = {"K": "sigma2", "Psi": "tau2", "phi": "phi", "nu": "nu"}
            values = {scalar.get(name, name): x.reshape(()) if name in scalar else x for name, x in values.items()}
        absent = {"tau2": 0.0, "Psi": 0.0} | ({} if self.template else {"sigma2": 0.0, "nu": 0.5})
        return self._model(values, correlation).at(absent | values)


@precise()
def log_likelihood(parameters: Parameters, observations: Observations, correlation: str = PREPARED) -> Array:
    """The log-likelihood log p(y | parameters) of a normal response, with the field W integrated out.

    Args:
        parameters: the values of sigma2, tau2, phi and nu, or of K, Psi, phi and nu. An absent variance is zero, and a
            name that the model lacks is an error. Unless "beta" is given, β is integrated out under a flat prior.
        observations: the data, as `prepare` returns them.
        correlation: the name of the correlation function. By default it is the one that was given to `prepare`.

    Examples:
        >>> observations = jg.regression.prepare("log(zinc) ~ 1", jg.datasets.meuse())[0]
        >>> parameters = {"sigma2": 0.6, "tau2": 0.05, "phi": 0.002}
        >>> with jax.enable_x64(True):
        ...     value, slopes = jax.jit(jax.value_and_grad(jg.regression.log_likelihood))(parameters, observations)
        >>> round(float(value), 1), sorted(slopes)
        (-104.0, ['phi', 'sigma2', 'tau2'])
    """
    return observations._observed().conditioned(observations._at(parameters, correlation)).log_likelihood


@precise()
def predict(
    parameters: Parameters,
    observations: Observations,
    sites: Float[Array, "c d"],
    design: Float[Array, "m*c p"],
    correlation: str = PREPARED,
) -> tuple[Float[Array, " m*c"], Float[Array, " m*c"]]:
    """The mean and variance of new measurements of m responses at c sites, stacked by response.

    Args:
        parameters: the values of the parameters, as for `log_likelihood`.
        observations: the data, as `prepare` returns them. They must be dense, and have no random terms.
        sites: the (c, d) prediction locations, in the coordinates of the table that was prepared, with any time last.
            Dates count in days from 1970.
        design: the (mc, p) design matrix of the trend at those locations, stacked by response.
        correlation: the name of the correlation function. By default it is the one that was given to `prepare`.

    Examples:
        >>> observations = jg.regression.prepare("log(zinc) ~ 1", jg.datasets.meuse())[0]
        >>> parameters, middle = {"sigma2": 0.6, "tau2": 0.05, "phi": 0.002}, np.array([[179_998.0, 331_662.0]])
        >>> with jax.enable_x64(True):
        ...     mean, variance = jax.jit(jg.regression.predict)(parameters, observations, middle, np.ones((1, 1)))
        >>> round(mean.item(), 2), round(variance.item(), 2)
        (5.26, 0.19)
    """
    if observations.plan is not None:
        raise ValueError("This prediction is dense. Prepare the observations with neighbors='all'.")
    if isinstance(observations.template, WithTerms):
        raise ValueError(
            "jg.regression.predict does not take random terms. Use jg.regression.fit, with the parameters as priors."
        )
    model = observations._at(parameters, correlation)
    data = observations._observed()._replace(shared=None)
    new = observations._points(observations._centred(sites), np.full(len(sites), NEW_SPECIMEN))
    cross, own = targets(model.covariance, new, jnp.asarray(data.sites)[None], None, None)
    mean, variance = data.conditioned(model).predict(cross, own, model.columns(design))
    return mean + model.mean(design), variance
