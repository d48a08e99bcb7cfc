"""The ridge estimator of release 0.1. It runs only when an integer `n_lags` or a `regressor` asks for it."""
