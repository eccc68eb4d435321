"""Find the best fit: the faults, the noise, and the readings that count. `best` leads."""
