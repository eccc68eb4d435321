"""A test that designs its input anew while the plant runs."""
