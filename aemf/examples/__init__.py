"""Ready plants, each a `DAESystem` with physical faults."""

from aemf.examples.cart import pendulum_cart
from aemf.examples.heater import tclab
from aemf.examples.motor import dc_motor
from aemf.examples.tanks import quadruple_tank, quadruple_tank_nonlinear

__all__ = ["dc_motor", "pendulum_cart", "quadruple_tank", "quadruple_tank_nonlinear", "tclab"]
