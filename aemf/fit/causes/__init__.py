"""What changed? Rival explanations, ranked. `search.py` is the place to start reading."""
