"""Local numerical pieces, with no notion of a network."""
