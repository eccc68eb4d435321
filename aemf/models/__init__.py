"""Plants, their parameters and their noise."""
