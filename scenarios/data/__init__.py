"""From files or objects to the parts of a Dataset. `scenarios/building.py` is the way in."""
