"""Running a scenario: dealing out shards, hosting agents, and watching them. Nothing here steers an iterate."""
