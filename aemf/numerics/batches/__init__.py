"""Call a function that was written for one point at thousands of points at once."""
