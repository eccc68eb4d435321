"""Estimation from whole records, by iteration."""
