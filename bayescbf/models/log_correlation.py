"""The log-correlation model."""

from dataclasses import dataclass

from bayescbf.families.log_correlation.family import LogCorrelationFamily
from bayescbf.models.estimable import Model
from bayescbf.models.saving import registered


@registered
@dataclass(frozen=True)
class LogCorrelation(LogCorrelationFamily, Model):
    r"""HAR dynamics for the log variances and the matrix logarithm of the correlations.

    Let x hold the log variances, and γ the entries below the diagonal of the logarithm of the
    correlation matrix. They are split into five components z: the mean of x and the rest of it;
    and the common part of γ, each asset's part, and each pair's. Each follows

    .. math:: z_t = \bar z + \sum_v \phi_v (d_{t-1,v} - \bar d_v) + e_t

    where d is the component's mean over the last v days; for x, the log of the mean variance. The
    shocks e are normal inverse Gaussian, except the pairs', which are Student t. Variances and
    correlations each have a spread of their own, so its intervals hold on real data. It has as many
    parameters for any number of assets, and every draw is positive definite.

    Parameters
    ----------
    windows : sequence of int
        The lengths of the averages: by default a day, a week, a month and a quarter.
    leverage : bool
        Let the last days' returns drive the variances. It needs ``returns=``.

    Examples
    --------
    >>> LogCorrelation((1, 3, 12)).fit(Y).forecast(2).interval(0.9, "variance").shape
    (2, 2, 3)
    """
