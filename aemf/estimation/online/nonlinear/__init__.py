"""Windows of a nonlinear plant, which has no filters: each is fitted as a short record."""
