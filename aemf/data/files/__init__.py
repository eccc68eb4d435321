"""Columns from each kind of file. None of its content is ever run."""
