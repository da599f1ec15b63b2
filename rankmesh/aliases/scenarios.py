"""Keeps `import scenarios.spectrum.calibration` working in an installed copy. See `rankmesh.spectrum.calibrate`."""

import sys

from scenarios import spectrum
from scenarios.spectrum import calibration

sys.modules.update({"scenarios.spectrum": spectrum, "scenarios.spectrum.calibration": calibration})
