"""The two ways from a record and a guess to a linear regression: filters, and one band."""
