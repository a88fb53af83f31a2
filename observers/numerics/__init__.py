"""The integrator and the quadratic programs that the methods stand on."""
