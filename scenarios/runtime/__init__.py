"""Running a scenario. `solve` and `watch` are the two jobs, and the rest serves both. Nothing steers an iterate."""
