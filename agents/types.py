"""Names for the types that the whole package uses."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Indices = NDArray[np.int64]
Matrix = Any
"""A numpy array or a scipy `csr_array`."""
Body = dict[str, Any]
"""What a message holds: nested dicts, lists, numbers, strings and arrays."""
