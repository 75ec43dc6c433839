"""Work beyond one process: a phantom split over a Dask cluster, and batches of simulations."""
