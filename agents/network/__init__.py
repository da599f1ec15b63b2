"""From lossy packets to reliable links, and from those to a spanning tree."""
