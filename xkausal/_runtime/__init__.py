"""How work runs: devices, dask tasks, threads and forks, seeds and memory limits."""
