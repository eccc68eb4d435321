"""Periodic inputs that make estimates sharp, with certificates."""
