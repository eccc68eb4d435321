"""Healthy rigs, and their files."""
