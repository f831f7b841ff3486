"""What depends on what in a graph, and how. Fields, sums, statistics and blankets all read this."""
