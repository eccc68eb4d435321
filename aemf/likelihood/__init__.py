"""A record and a guess in; residuals, their derivatives and a cost out."""
