import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from aemf.models.interface import model_of
from aemf.models.parameters import Parameters, checked_signatures
from tests.support import rigs


def table(offsets=(), signatures=None, **options):
    model = model_of(rigs.lag_model(**options))
    labels = [(model.ports.outputs + model.ports.inputs)[i] for i in offsets]
    return Parameters.of(model, 0.1, labels, checked_signatures(model, signatures))


def test_the_optimiser_gets_bounds_and_zeros_as_faults():
    domain = table(offsets=[0], bounds={"K": (1, 3)}).holding([2]).domain  # K is 2
    assert_allclose([domain.lower[1], domain.upper[1]], [-0.5, 0.5])
    assert_array_equal(domain.zeros, [np.nan, -1, -1])
    assert_array_equal(domain.free, [True, True, False])


def test_a_shared_offset_goes_to_every_record():
    shared = table(offsets=[0])
    own = shared.with_own_offsets(2)
    values = shared.embedding_in(own) @ [5, 0.1, 0.2]
    assert_array_equal(values, [5, 5, 0.1, 0.2])
    assert_array_equal(own.of_record(1), [1, 2, 3])


def test_signatures_add_up_to_their_fault():
    parameters, times = table(signatures={"K": [1.0, np.sin]}), np.arange(5.0)
    assert parameters.names == ("K[0]", "K[1]", "tau")
    faults = np.einsum("fvt,v->ft", parameters.shapes(times), [0.1, 0.2, 0.3])
    assert_allclose(faults, [0.1 + 0.2 * np.sin(times), np.full(5, 0.3)])
