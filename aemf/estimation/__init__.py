"""Fault estimates from records and streams, their diagnosis and their bounds."""
