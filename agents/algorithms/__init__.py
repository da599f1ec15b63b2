"""The update equations, one file to an algorithm."""
