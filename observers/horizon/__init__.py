"""Moving-horizon estimators."""
