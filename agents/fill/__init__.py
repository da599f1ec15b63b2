"""From readings to the values of their gaps. `blending` is the way in."""
