"""The monitor as plain C. Its logic is in `c/`, and only its tables are generated."""
