"""Reading a spectrum map's estimate: its transmitters, and the power that they leave at each place."""

from rankmesh.spectrum.atlas import Transmitter, centres, find_transmitters, localisation_errors, power_map

__all__ = ["Transmitter", "centres", "find_transmitters", "localisation_errors", "power_map"]
