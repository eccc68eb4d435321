"""Estimation over a moving window: tracks, streams and the python-control block."""
