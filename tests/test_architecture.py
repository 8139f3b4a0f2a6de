import ast
from pathlib import Path

import bayescbf as cbf

PACKAGE = Path(cbf.__file__).parent
# The way the data goes. A part may import only from itself and from those before it.
LINE = """
errors files progress threads kernels data realized distributions dynamics priors specification
params simulation pymc_model inference diagnostics forecast results model factor model_file loading
evaluation plots report cli __main__ __init__
""".split()
PUBLIC = """
BEKK CAW CBF ConvergenceWarning DataWarning EWMA Factor Fit Forecast Forecaster HAR InputError
LogHARDRD MatrixF ModelWarning Posterior Prior RandomWalk VARHAR backtest compare example
flag_outliers load nearest_definite plots read realized_covariance replace_days select write
""".split()


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = ((prefix + alias.name).split(".") for alias in node.names)
            yield from (
                name[1] for name in names if name[0] == "bayescbf" and name[1] != "__version__"
            )


def test_imports_point_leftwards():
    for path in PACKAGE.rglob("*.py"):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        assert set(imported_parts(path)) <= set(LINE[: LINE.index(part) + 1]), path


def test_the_public_names_are_the_promised_ones_and_documented():
    assert sorted(cbf.__all__) == sorted(PUBLIC)
    reference = (PACKAGE.parent / "docs" / "api.md").read_text(encoding="utf-8")
    for name in PUBLIC:
        assert getattr(cbf, name).__doc__
        assert f"`{name}" in reference
