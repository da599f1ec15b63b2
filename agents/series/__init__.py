"""What preparing, detecting and filling share: robust statistics along rows, the timeline, and periods."""
