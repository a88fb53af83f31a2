"""What the methods compute with: integrators, simulation and quadratic programs.

`flow` integrates a model with its sensitivities, by `rosenbrock` steps on the `symbolic` equations.
`qp` solves the bounded problems. It may import `model` and all below that, and knows no observer.
"""
