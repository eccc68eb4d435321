"""One step of ``x′ = f(t, x, v, p)`` from each of many starts, or *lanes*, at once."""
