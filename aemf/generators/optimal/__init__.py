"""The optimal method: whitened state-space filters on the sampled plant."""
