"""Each variable's log prior density, by which ArviZ tests how much the priors matter."""

import numpy as np
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pymc.model.transform.conditioning import remove_value_transforms
from pytensor.graph import rewrite_graph
from pytensor.graph.rewriting.basic import in2out

from bayescbf.compilation.linkers import link_numpy
from bayescbf.families.contract.graph import Arrays
from bayescbf.families.contract.specification import ModelSpecification, doubles
from bayescbf.inference.objective import with_data_as_inputs


def log_priors(specification: ModelSpecification, drawn: Arrays) -> Arrays:
    """Evaluate the densities, up to constants, at draws by (chain, draw)."""
    with doubles():
        model = remove_value_transforms(specification.build(frozen=True))
        terms = [term.sum() for term in model.logp(model.free_RVs, sum=False)]
    terms = rewrite_graph(
        terms, include=(), custom_rewrite=in2out(local_check_parameter_to_ninf_switch)
    )
    terms, inputs = with_data_as_inputs(terms, list(specification.data))
    function, names = (
        link_numpy([*model.value_vars, *inputs], terms),
        [x.name for x in model.free_RVs],
    )
    data, shape = [specification.data[x.name] for x in inputs], drawn[names[0]].shape[:2]
    values = np.array(
        [function(*(drawn[name][at] for name in names), *data) for at in np.ndindex(shape)]
    )
    return {name: own.reshape(shape) for name, own in zip(names, values.T, strict=True)}
