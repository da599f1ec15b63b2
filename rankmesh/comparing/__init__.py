"""Several methods on the same problems, measured against a certified optimum."""
