"""Linear algebra for a Newton system that keeps the network's graph in every period. Importing it imports Numba."""
