"""Setting up and running an experiment."""
