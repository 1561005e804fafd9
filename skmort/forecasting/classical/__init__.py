"""Lee-Carter and its relatives, Li-Lee, and the random walk."""
