"""The paper's method: N(q), M(q) and d(q), as digital or analog filters."""
