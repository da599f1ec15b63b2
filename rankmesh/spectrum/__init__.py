"""Spectrum maps: calibrating the receivers, and reading transmitters and their power from an estimate."""

from rankmesh.spectrum.atlas import Transmitter, centres, find_transmitters, localisation_errors, power_map
from scenarios.spectrum.calibration import calibrate
from scenarios.spectrum.model import PathLoss

__all__ = ["PathLoss", "Transmitter", "calibrate", "centres", "find_transmitters", "localisation_errors", "power_map"]
