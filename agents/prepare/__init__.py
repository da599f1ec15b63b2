"""From readings to the rows that are solved. `rows` is the way in, and each other file is one step."""
