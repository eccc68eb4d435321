"""Ready plants, each a `DAESystem` or a `NonlinearSystem` with physical faults."""

from aemf.examples.cart import nonlinear_cart, pendulum_cart
from aemf.examples.cascade import cascaded_tanks
from aemf.examples.gantries import gantry, nonlinear_gantry
from aemf.examples.heater import tclab
from aemf.examples.motor import dc_motor
from aemf.examples.pendulums import pendulum
from aemf.examples.tanks import nonlinear_quadruple_tank, quadruple_tank, quadruple_tank_nonlinear

__all__ = [
    "cascaded_tanks",
    "dc_motor",
    "gantry",
    "nonlinear_cart",
    "nonlinear_gantry",
    "nonlinear_quadruple_tank",
    "pendulum",
    "pendulum_cart",
    "quadruple_tank",
    "quadruple_tank_nonlinear",
    "tclab",
]
