"""From a Pyomo model to matrices, and the solvers that take them."""
