"""Each variable's log prior density, by which ArviZ tests how much the priors matter."""

import numpy as np
from pymc.model.transform.conditioning import remove_value_transforms

from bayescbf.backend.compilation.functions import (
    doubles,
    numpy_function,
    with_data_as_inputs,
    without_checks,
)
from bayescbf.core.parameters import Arrays
from bayescbf.core.specification import ModelSpecification


def log_priors(specification: ModelSpecification, drawn: Arrays) -> Arrays:
    """Evaluate the densities, up to constants, at draws by (chain, draw)."""
    with doubles():
        model = remove_value_transforms(specification.build(frozen=True).model)
        terms = [term.sum() for term in model.logp(model.free_RVs, sum=False)]
    terms, inputs = with_data_as_inputs(without_checks(terms), list(specification.data))
    function = numpy_function([*model.value_vars, *inputs], terms)
    names = [x.name for x in model.free_RVs]
    data = [specification.data[x.name] for x in inputs]
    shape = drawn[names[0]].shape[:2]
    values = np.array(
        [function(*(drawn[name][at] for name in names), *data) for at in np.ndindex(shape)]
    )
    return {name: column.reshape(shape) for name, column in zip(names, values.T, strict=True)}
