"""Arrays in, arrays out: the linear algebra under the toolbox."""
