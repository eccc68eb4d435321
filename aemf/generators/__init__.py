"""Residual and regressor generators, and the two ways to design them."""
