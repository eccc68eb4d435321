"""Plants that are given as a `control.NonlinearIOSystem`."""
