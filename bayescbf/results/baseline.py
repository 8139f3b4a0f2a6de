"""The result of a model that has no likelihood."""

from typing import Any, override

from bayescbf.data.days import Days
from bayescbf.forecast.notes import about_returns
from bayescbf.results.archive import Archive
from bayescbf.results.base import Result
from bayescbf.results.summary import Summary, describe_sample
from bayescbf.support.seeds import Seed


class BaselineFit(Result):
    """A fitted baseline.

    Examples
    --------
    >>> cbf.EWMA().fit(Y).conditional_mean.shape
    (240, 3, 3)
    """

    converged = True

    def __repr__(self) -> str:
        return super().__repr__().replace("BaselineFit", "Fit", 1)

    @override
    def summary(self) -> Summary:
        """Give the settings and any coefficients. Print it to see it.

        Returns
        -------
        Summary

        Examples
        --------
        >>> text = str(cbf.EWMA().fit(Y).summary())
        """
        days, settings = self.history.parts[0], self.model.to_keys()
        facts = {key.capitalize(): str(value) for key, value in settings.items()}
        tables = self.history.filter.tables(days.assets)
        notes = about_returns(self.history)
        return Summary(self.model.name, facts | describe_sample(days), tables, notes)

    @override
    def _again(self, days: Days, seed: Seed) -> Any:
        return self.model.fit(days)

    @override
    def with_sample(self, days: Days) -> Any:
        return self.model.fit(days)

    @override
    def archive(self) -> Archive:
        return super().archive().adding({}, kind="baseline")
