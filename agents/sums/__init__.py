"""What the agents compute together by sums over the tree. Each file holds the agents' stages and the root's part."""
