"""The paper's two recursions: BEKK, and the heterogeneous autoregression."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import override

from bayescbf.models.cbf.linear import ASYMMETRIC, Dynamics, Term, check_form
from bayescbf.support.errors import InputError, require_count

WINDOWS = (1, 5, 22)


@dataclass(frozen=True)
class BEKK(Dynamics):
    r"""The BEKK recursion for the conditional mean Σ.

    .. math:: \Sigma_t = \Omega + \sum_{i=1}^p \sum_{\kappa=1}^k A_{\kappa i} Y_{t-i} A_{\kappa i}'
        + \sum_{j=1}^q \sum_{\kappa=1}^k B_{\kappa j} \Sigma_{t-j} B_{\kappa j}'

    Parameters
    ----------
    p : int
        Lags of Y, at least one.
    q : int
        Lags of Σ; zero is allowed.
    k : int
        Coefficient matrices for each lag. When they are estimated, the κth has its first κ - 1
        rows held at zero, which identifies them.
    structure : {"scalar", "diagonal", "full"}
        The form of each coefficient matrix.
    asymmetric : bool
        Add G (Yₜ₋₁ ∘ dd′) G′, where d marks the assets that fell that day. It needs ``returns=``.

    Examples
    --------
    >>> cbf.CBF(BEKK(p=2, structure="scalar")).name
    'scalar VT-CBF-BEKK(2,1)'
    """

    p: int = 1
    q: int = 1
    k: int = 1
    structure: str = "diagonal"
    asymmetric: bool = False

    def __post_init__(self) -> None:
        for order, least in (("p", 1), ("q", 0), ("k", 1)):
            object.__setattr__(self, order, require_count(order, getattr(self, order), least))
        check_form(self.structure, self.asymmetric)

    @property
    @override
    def name(self) -> str:
        return f"BEKK({self.p},{self.q}{f',{self.k}' if self.k > 1 else ''})"

    @property
    @override
    def terms_A(self) -> list[Term]:
        return self._terms(self.p) + [ASYMMETRIC] * self.asymmetric

    @property
    @override
    def terms_B(self) -> list[Term]:
        return self._terms(self.q)

    def _terms(self, order: int) -> list[Term]:
        return [
            Term(lag if self.k == 1 else f"{lag}.{copy + 1}", lag, lag, copy)
            for lag in range(1, order + 1)
            for copy in range(self.k)
        ]

    @override
    def simpler(self) -> Iterator[Dynamics]:
        yield from super().simpler()
        if self.p > 1:
            yield replace(self, p=self.p - 1)
        if self.q > 1:
            yield replace(self, q=self.q - 1)
        if self.k > 1:
            yield replace(self, k=self.k - 1)


def check_windows(windows: Iterable[int]) -> tuple[int, ...]:
    """Return HAR windows as a tuple, or refuse them."""
    lengths = tuple(windows) if isinstance(windows, Iterable) else ()
    lengths = tuple(require_count("Each window", length) for length in lengths)
    if not lengths or lengths != tuple(sorted(set(lengths))):
        raise InputError(f"windows must be increasing, such as {WINDOWS}, not {windows!r}.")
    return lengths


@dataclass(frozen=True)
class HAR(Dynamics):
    r"""The heterogeneous autoregression for the conditional mean Σ.

    .. math:: \Sigma_t = \Omega + \sum_v A_v \bar Y_{t-1,v} A_v', \qquad
        \bar Y_{t-1,v} = (Y_{t-1} + \dots + Y_{t-v}) / v

    Parameters
    ----------
    windows : sequence of int
        The lengths v of the averages: by default a day, a week and a month.
    structure : {"scalar", "diagonal", "full"}
        The form of each coefficient matrix.
    asymmetric : bool
        Add G (Yₜ₋₁ ∘ dd′) G′, where d marks the assets that fell that day. It needs ``returns=``.

    Examples
    --------
    >>> cbf.CBF(HAR((1, 3, 12))).name
    'diagonal VT-CBF-HAR(1,3,12)'
    """

    windows: tuple[int, ...] = WINDOWS
    structure: str = "diagonal"
    asymmetric: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "windows", check_windows(self.windows))
        check_form(self.structure, self.asymmetric)

    @property
    @override
    def name(self) -> str:
        return f"HAR({','.join(map(str, self.windows))})"

    @property
    @override
    def terms_A(self) -> list[Term]:
        return [Term(window, 1, window) for window in self.windows] + [ASYMMETRIC] * self.asymmetric
