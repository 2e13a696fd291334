"""This folder maximizes a smooth objective above lower bounds, less quadratic penalties whose weights it may choose.
It holds the solvers, their one loop, the constrained Newton step and the search for λ. None knows of survival."""
