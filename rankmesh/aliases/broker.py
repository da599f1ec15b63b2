"""Keeps `import broker.wire` working in an installed copy. The public name is `rankmesh.wire`."""

import sys

from broker import wire

sys.modules["broker.wire"] = wire
