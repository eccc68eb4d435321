"""Learn a baseline from healthy records. `learn.py` has the steps."""
