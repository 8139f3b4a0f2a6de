"""The heterogeneous autoregressive recursion."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import override

from bayescbf.dynamics.linear import ASYMMETRIC, Dynamics, Term, check_form
from bayescbf.support.errors import InputError, require_count

WINDOWS = (1, 5, 22)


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
