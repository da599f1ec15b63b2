"""A run as its user sees it: the typed result, how it is loaded, and the tables made from it."""
