"""From records and a guess to a regression, by filters or by one band. `objective` leads."""
