"""Recursions of the form Σₜ = Ω + Σ A (an average of past Y) A′ + Σ B (a past Σ) B′."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from types import ModuleType
from typing import Any, NamedTuple, Self, cast

import numpy as np

from bayescbf.backend.kernels import packing, recursion
from bayescbf.backend.kernels import recursion as paths
from bayescbf.backend.kernels.likelihood import ValueAndGradients, evaluate, weigh
from bayescbf.backend.kernels.packing import Series
from bayescbf.core.likelihood import Presample
from bayescbf.data.array import assets_in, symmetric
from bayescbf.data.observations import Observations
from bayescbf.data.types import Label, TableLike
from bayescbf.data.validation import validate, validate_matrices
from bayescbf.distributions.innovations import Innovation
from bayescbf.models.cbf.parameter_arrays import Parameters
from bayescbf.support.errors import InputError, require_choice
from bayescbf.support.lazy import Tensor, pt, pytensor

STRUCTURES = ("scalar", "diagonal", "full")


class Term(NamedTuple):
    """One coefficient matrix, which acts on the mean of lags `near` to `far`.

    Where several act on the same lags, `copy` counts them from zero. It is also the number of
    leading rows that are held at zero, so that they can be told apart. `ASYMMETRIC` has no lags.
    """

    label: int | str
    near: int
    far: int
    copy: int = 0


ASYMMETRIC = Term(
    "falls", 0, 0
)  # It acts on the last Y, among the assets whose returns were negative.


class State(NamedTuple):
    """Successive Y and Σ, oldest first, such as all that the recursion needs to go on."""

    Y: np.ndarray
    Sigma: np.ndarray


class Dynamics(ABC):
    """A recursion for Σ. A subclass lists its terms; this class runs it on both back ends.

    If it is `asymmetric`, the last term of A is `ASYMMETRIC`. Its driver comes from outside: the
    methods that run past the data leave it out.
    """

    structure: str
    asymmetric: bool = False
    linear = True  # Whether past Y enter as they are.

    @property
    @abstractmethod
    def name(self) -> str:
        """A short name, with the orders."""

    @property
    @abstractmethod
    def terms_A(self) -> list[Term]:
        """The terms that act on past Y."""

    @property
    def terms_B(self) -> list[Term]:
        """The terms that act on past Σ, in order of lag and starting at lag 1."""
        return []

    def with_structure(self, structure: str) -> Self:
        """Change the form of the coefficients."""
        return replace(cast(Any, self), structure=structure)  # Every subclass is a dataclass.

    def simpler(self) -> Iterator["Dynamics"]:
        """Yield the dynamics of the next lower orders, which this one nests."""
        if self.asymmetric:
            yield replace(cast(Any, self), asymmetric=False)

    def under(self, innovation: Innovation) -> "Dynamics":
        """Give the recursion that runs under a distribution, or refuse that."""
        return self

    def driver(self, parameters: Parameters, Y: np.ndarray, Sigma: np.ndarray) -> np.ndarray:
        """Give what takes the place of Y, with the same conditional mean Σ."""
        return Y

    @property
    def lagged(self) -> list[Term]:
        """The terms of A, but for `ASYMMETRIC`."""
        return [term for term in self.terms_A if term.far]

    @property
    def terms(self) -> list[Term]:
        """The terms of A, then those of B."""
        return [*self.terms_A, *self.terms_B]

    @property
    def labels(self) -> list[int | str]:
        """The `term` coordinate that A and B share; the shorter is padded with zeros."""
        return [term.label for term in max(self.lagged, self.terms_B, key=len)]

    @property
    def memory(self) -> tuple[int, int]:
        """How many past Y, and how many past Σ, the recursion reads."""
        return max(t.far for t in self.terms_A), max((t.far for t in self.terms_B), default=0)

    def steady_state(self, S: np.ndarray) -> State:
        """Set every past Y and Σ to the same matrix."""
        return State(*(np.repeat(S[None], count, axis=0) for count in self.memory))

    def read_presample(
        self, presample: Presample, S: np.ndarray | None, assets: list[Label]
    ) -> State:
        """Check a user's pre-sample values; those not given are S."""
        if presample is None:
            presample = {}
        elif not isinstance(presample, Mapping):
            presample = {"Y": presample, "Sigma": presample}
        for name in presample:
            require_choice("pre-sample value", name, State._fields)
        parts = []
        for name, count in zip(State._fields, self.memory, strict=True):
            what = f"the pre-sample {name}"
            given: Any = presample.get(name)
            if given is None and S is None and count:
                raise InputError(f"The model has no unconditional mean to start from: give {what}.")
            if not count:
                given = np.empty((0, len(assets), len(assets)))
            else:
                given = S if given is None else validate_matrices(given, what, assets)
            if given.ndim == 3 and len(given) < count:
                raise InputError(
                    f"{self.name} needs {count} matrices in {what}, oldest first, not "
                    f"{len(given)}. A single 2-D matrix stands for all of them."
                )
            parts.append(np.repeat(given[None], count, 0) if given.ndim == 2 else given[-count:])
        return State(*parts)

    def prepare(self, Y: np.ndarray, presample: State, falls: np.ndarray | None = None) -> Series:
        """Lay the data out for the kernels. `falls` is each day's driver of that term."""
        windows = [(term.near, term.far) for term in self.lagged]
        return packing.prepare(Y, *presample, windows, [term.far for term in self.terms_B], falls)

    def _forward(self, parameters: Parameters, series: Series) -> np.ndarray:
        Omega, A, B, _ = parameters.arrays
        return recursion.forward(Omega, A, B, *series[:4], len(series.logdet))

    def filter_packed(self, parameters: Parameters, series: Series) -> np.ndarray:
        """Find Σ for each day, in the kernels' layout."""
        first = series.initial.shape[1]
        return self._forward(parameters, series)[0, :, first : first + len(series.logdet)]

    def filter(self, parameters: Parameters, series: Series) -> np.ndarray:
        """Find Σ for each day."""
        return packing.unpack(self.filter_packed(parameters, series), parameters.n)

    def final_state(self, parameters: Parameters, series: Series) -> State:
        """Find the state after the last day."""
        past_Y, past_Sigma = self.memory
        days = len(series.logdet)
        end = series.offsets[-1] + days
        Sigma = self._forward(parameters, series)[0] if past_Sigma else series.initial
        parts = series.drivers[:, end - past_Y : end], Sigma[:, days : days + past_Sigma]
        return State(*(packing.unpack(part, parameters.n) for part in parts))

    def daily_density(
        self, innovation: Innovation, parameters: Parameters, series: Series
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Find each day's log density, and its gradients in ν (ν, day) and in Σ (packed)."""
        work = self._forward(parameters, series)
        first = self.memory[1]
        days = len(series.logdet)
        data = series.drivers, series.offsets[-1], series.logdet
        daily = innovation.kernel.density(work, first, *data, parameters.nu, series.order)
        weigh(daily, work[1], first, series.weights)
        return daily[0, :days], daily[1:, :days], work[1, :, first : first + days]

    def kernel(self, innovation: Innovation) -> ModuleType:
        """Give the module from which the log-likelihood is composed."""
        return innovation.kernel

    def log_likelihood(
        self, innovation: Innovation, parameters: Parameters, series: Series
    ) -> ValueAndGradients:
        """Find the log-likelihood and its gradients in Ω, A, B and ν."""
        return evaluate(self.kernel(innovation), *parameters.arrays, *series)

    def extend(
        self,
        parameters: Parameters,
        state: State,
        roots: np.ndarray,
        order: np.ndarray,
        falls: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> State:
        """Run on from a state, given roots of the innovations (path, step, n, n) in this order.

        An asymmetric term needs `falls`: its last driver, and the marks d by (path, step).
        """
        return self._extend(parameters, state, roots.shape[1], roots, order, falls)

    def bound(self, parameters: Parameters) -> np.ndarray:
        """Give the c and γ by which a day's driver is bounded; nothing if it is Y itself."""
        return np.empty(0)

    def expect(self, parameters: Parameters, state: State, steps: int) -> np.ndarray:
        """Find the conditional mean of the next days, from one state or from a stack of them."""
        stack = state.Y.shape[:-3]
        shape = state.Y.shape[-2:]
        no_roots = np.empty((*(stack or (1,)), 0, *shape))
        means = self._extend(parameters, state, steps, no_roots, np.empty(0, np.int32)).Y
        return means if stack else means[0]

    @cached_property
    def _reach(self) -> tuple[np.ndarray, np.ndarray]:
        windows = np.array([(term.near, term.far) for term in self.lagged])
        return windows, np.array([term.far for term in self.terms_B], dtype=np.int64)

    def _extend(
        self,
        parameters: Parameters,
        state: State,
        steps: int,
        roots: np.ndarray,
        order: np.ndarray,
        falls: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> State:
        (Omega, A, B, _), (windows, lags) = parameters.arrays, self._reach
        Y, Sigma = (np.zeros((len(roots), x.shape[-3] + steps, *x.shape[-2:])) for x in state)
        Y[:, :-steps], Sigma[:, :-steps] = state
        bound = self.bound(parameters) if roots.shape[1] else np.empty(0)
        A = A[: len(windows) + bool(falls)]
        beside = bound, *(falls or (np.empty((0, 0)), np.empty((0, 0, 0))))
        paths.extend(Omega, A, B, windows, lags, Y, Sigma, roots, order, steps, *beside)
        return State(Y[:, -steps:], Sigma[:, -steps:])

    def kernel_graph(self, innovation: Innovation, *inputs: Tensor) -> Tensor:
        """Give the outputs of the fast Op, from Ω, A, B, ν and the fields of a Series."""
        from bayescbf.backend.compilation.ops import LogLikelihood

        return LogLikelihood(self.kernel(innovation).__name__)(*inputs)

    def conditional_mean(
        self,
        Y: TableLike | Observations,
        A: Tensor,
        B: Tensor = None,
        Omega: Tensor = None,
        presample: Presample = None,
    ) -> Tensor:
        """Build the recursion as a PyTensor graph, for a ``pm.Model`` of your own.

        Parameters
        ----------
        Y : array
            The data, (T, n, n).
        A, B : tensor_like
            By term: a number (term,), a diagonal (term, n) or a matrix (term, n, n).
        Omega : tensor_like, optional
            The intercept, (n, n) or by day (T, n, n). By default it targets the sample mean, and
            it is then for you to keep it definite.
        presample : array or mapping, optional
            As for ``model.fit``.

        Returns
        -------
        TensorVariable (time, asset, asset)
            Σ for each day, in the units of `Y`.

        Examples
        --------
        >>> cbf.HAR((1, 3)).conditional_mean(Y.to_numpy(), A=np.array([0.6, 0.7])).ndim
        3
        """
        if self.asymmetric:
            raise InputError(
                "An asymmetric recursion needs returns. Extend model.build(Y, returns=R)."
            )
        labelled = validate(Y)
        values = symmetric(labelled.to_numpy())
        S = values.mean(axis=0)
        ones = np.ones(values.shape[-1])
        tensors, carried = [], 0
        for name, given, terms in (("A", A, self.terms_A), ("B", B, self.terms_B)):
            tensor = pt.as_tensor(np.zeros(0) if given is None else given)
            if not 1 <= tensor.ndim <= 3 or tensor.type.shape[0] not in (None, len(terms)):
                raise InputError(
                    f"{self.name} has {len(terms)} term(s) in {name}, so {name} needs a first axis "
                    f"of that length; its shape is {tensor.type.shape}."
                )
            tensor = pt.specify_shape(tensor, (len(terms), ...))
            tensors.append(tensor[:, None] * ones if tensor.ndim == 1 else tensor)
            carried += sum(congruence(tensors[-1][i], S) for i in range(len(terms)))
        state = self.read_presample(presample, S, assets_in(labelled))
        Omega = S - carried if Omega is None else pt.as_tensor(Omega)
        return self.scan(pt.as_tensor(values), Omega, tensors[0], tensors[1], state)

    def scan(
        self,
        Y: Tensor,
        Omega: Tensor,
        A: Tensor,
        B: Tensor,
        presample: Sequence[Tensor],
        nu: Tensor = None,
    ) -> Tensor:
        """Build Σ for each day in plain PyTensor, from tensors shaped as in `Parameters`.

        Ω may differ by day, and so carry the term `ASYMMETRIC`.
        """
        past_Y, past_Sigma = self.memory
        days = Y.shape[0]
        history = pt.concatenate([presample[0], Y])
        # Terms in Y do not depend on Σ, so they need no loop.
        driven = Omega
        for i, term in enumerate(self.lagged):
            lags = range(term.near, term.far + 1)
            mean = pt.add(*(history[past_Y - lag :][:days] for lag in lags), 0.0) / len(lags)
            driven = driven + congruence(A[i], mean)
        if not past_Sigma:
            return driven

        def step(today: Tensor, *rest: Tensor) -> Tensor:
            earlier = rest[:past_Sigma]
            coefficients = rest[past_Sigma:]
            for coefficient, term in zip(coefficients, self.terms_B, strict=True):
                today = today + congruence(coefficient, earlier[-term.far])
            return today

        initial = presample[1] if past_Sigma > 1 else presample[1][0]
        return pytensor.scan(
            step,
            sequences=[driven],
            outputs_info=[{"initial": initial, "taps": list(range(-past_Sigma, 0))}],
            non_sequences=[B[j] for j in range(len(self.terms_B))],
            strict=True,
            return_updates=False,
        )


def congruence(coefficient: Tensor, X: Tensor) -> Tensor:
    """Build C X C′, for a matrix C or its diagonal."""
    if coefficient.ndim == 1:
        return coefficient[:, None] * coefficient * X
    return coefficient @ X @ coefficient.T


def check_form(structure: str, asymmetric: bool) -> None:
    """Refuse settings that the linear recursions do not have."""
    require_choice("structure", structure, STRUCTURES)
    if not isinstance(asymmetric, bool):
        raise InputError(f"asymmetric must be True or False, not {asymmetric!r}.")
