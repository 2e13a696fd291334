"""Maximizing a smooth objective above lower bounds, less quadratic penalties whose weights may be chosen too.
The solvers, their one loop, the constrained Newton step and the search for smoothing. None knows of survival."""
