"""Sampled signals, and the files they come from."""
