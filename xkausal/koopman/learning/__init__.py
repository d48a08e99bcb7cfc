"""Networks that add to the default estimator and to a Koopman model. docs/networks.md gives the method."""
