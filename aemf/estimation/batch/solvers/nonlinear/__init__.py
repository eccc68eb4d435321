"""The banded solver for a nonlinear plant, linearised along its trajectory."""
