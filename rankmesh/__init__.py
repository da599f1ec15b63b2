"""In-network recovery of low-rank and sparse matrices."""
