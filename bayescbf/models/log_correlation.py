"""The log-correlation model."""

from dataclasses import dataclass

from bayescbf.families.log_correlation.family import LogCorrelationFamily
from bayescbf.models.estimable import Model


@dataclass(frozen=True)
class LogCorrelation(LogCorrelationFamily, Model):
    """HAR dynamics for the log variances and the matrix logarithm of the correlations.

    Variances and correlations each have a spread of their own, so its intervals hold on real data.
    It has the methods of `CBF`, and as many parameters for any number of assets.

    Parameters
    ----------
    windows : sequence of int
        The lengths of the averages: by default a day, a week, a month and a quarter.
    leverage : bool
        Let the last days' returns drive the variances. It needs ``returns=``.
    """
