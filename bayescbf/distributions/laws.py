"""The laws that `CBF` takes, by name. Each is imported when it is first used."""

from importlib import import_module

from bayescbf.distributions.innovations import Innovation

LAWS = {
    "matrix-f": "innovations.MatrixFInnovation",
    "t-wishart": "t_wishart.TWishartInnovation",
    "t-riesz": "t_riesz.TRieszInnovation",
    "f-riesz": "f_riesz.FRieszInnovation",
}


def law_named(name: str, order: tuple[int, ...] = ()) -> Innovation:
    """Make a law."""
    module, kind = LAWS[name].split(".")
    return getattr(import_module(f"{__package__}.{module}"), kind)(order)
