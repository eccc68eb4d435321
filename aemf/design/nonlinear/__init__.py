"""Inputs for a nonlinear plant, judged along the course that they give it."""
