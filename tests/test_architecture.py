import ast
import re
import sys
import tomllib
from graphlib import TopologicalSorter
from itertools import chain
from pathlib import Path

import bayescbf as cbf

PACKAGE = Path(cbf.__file__).parent
# The way the data goes. A part may import only from itself and from those before it.
LINE = """
support data io backend realized distributions statistics core inference risk forecast results
models dynamics families estimator evaluation paper testing plots report cli __main__ __init__
""".split()
GENERIC = "statistics core inference risk forecast results evaluation".split()
OF_A_FAMILY = "backend.kernels distributions.innovations models paper".split()
OF_THE_CONTRACT = ["backend.kernels.parents", "backend.kernels.simulation"]
PUBLIC = """
CovarianceEstimator Custom LedoitWolf MarketHAR Portfolio panel testing
Average FRiesz LogCorrelation ScoreDriven TRiesz TWishart fill_missing likelihood_ratio side_by_side
BEKK CAW CBF ConvergenceWarning DataWarning EWMA Factor Fit Forecast Forecaster HAR InputError
LogHARDRD MatrixF ModelWarning Posterior Prior RandomWalk VARHAR backtest compare example
flag_outliers load nearest_definite plots read realized_covariance replace_days select write
""".split()


def modules():
    """Yield each module's dotted name, and the names that it imports from the package."""
    for path in PACKAGE.rglob("*.py"):
        names = []
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                names += [(prefix + alias.name).partition(".") for alias in node.names]
        own = [rest for top, _, rest in names if top == "bayescbf" and rest != "__version__"]
        yield ".".join(path.relative_to(PACKAGE).with_suffix("").parts), own


def within(name, parts):
    return any(f"{name}.".startswith(f"{part}.") for part in parts)


def test_imports_point_leftwards():
    for module, imports in modules():
        earlier = LINE[: LINE.index(module.split(".")[0]) + 1]
        assert [name for name in imports if not within(name, earlier)] == [], module


def test_no_imports_run_in_a_circle():
    """Those inside functions count too."""
    imports = {module.removesuffix(".__init__"): names for module, names in modules()}
    graph = {
        module: {name if name in imports else name.rpartition(".")[0] for name in names}
        for module, names in imports.items()
    }
    assert len(list(TopologicalSorter(graph).static_order())) >= len(imports)


def test_the_imports_of_earlier_manuals_work():
    from bayescbf.dynamics.linear import Dynamics, Term
    from bayescbf.families.contract.filters import Recursion
    from bayescbf.models.baselines import Baseline
    from bayescbf.models.registry import FAMILIES

    assert isinstance(cbf.HAR(), Dynamics)
    assert isinstance(cbf.HAR().terms_A[0], Term)
    assert issubclass(FAMILIES["ewma"], Baseline)
    assert isinstance(cbf.EWMA().fit(cbf.example()).history.filter, Recursion)


def test_generic_layers_know_the_contract_and_no_family():
    generic = {module: imports for module, imports in modules() if within(module, GENERIC)}
    assert "evaluation.backtest" in generic
    for module, imports in generic.items():
        peculiar = [x for x in imports if within(x, OF_A_FAMILY) and not within(x, OF_THE_CONTRACT)]
        assert peculiar == [], module


def test_no_module_imports_a_private_name():
    """Ruff's SLF rule forbids private attributes; this covers imports."""
    for module, imports in modules():
        assert [name for name in imports if "._" in name] == [], module


def test_the_public_names_are_the_promised_ones_and_documented():
    assert sorted(cbf.__all__) == sorted(PUBLIC)
    reference = (PACKAGE.parent / "docs" / "api.md").read_text(encoding="utf-8")
    for name in PUBLIC:
        assert getattr(cbf, name).__doc__
        assert f"`{name}" in reference


def test_every_library_is_declared_and_those_used_within_are_capped():
    project = tomllib.loads((PACKAGE.parent / "pyproject.toml").read_text())["project"]
    lines = [*project["dependencies"], *chain(*project["optional-dependencies"].values())]
    declared = {re.match(r"[\w-]+", line)[0].replace("-", "_"): line for line in lines}
    declared["sklearn"] = declared["scikit_learn"]
    source = "".join(path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py"))
    found = re.findall(
        r"^ *(?:import (\w+)[\w.]*(?: as \w+)?$|from (\w+)\S* import )", source, re.M
    )
    imported = set(map("".join, found)) - sys.stdlib_module_names - {"bayescbf"}
    assert "llvmlite" in imported
    assert imported <= declared.keys()
    assert all("<" in declared[name] for name in ("numba", "llvmlite", "nutpie", "pytensor"))
