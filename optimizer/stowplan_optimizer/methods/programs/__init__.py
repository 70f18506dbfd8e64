"""The direct integer programs, and the two solvers that they are given to."""
