"""Spectrum cartography as a Lasso: the radio model, its dictionary, and receivers with their calibration."""
