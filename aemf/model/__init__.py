"""Plants with faults, and their simulation."""
