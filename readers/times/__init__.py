"""Times: their spellings, local clocks that change, and the grid that polls lie on."""
