"""The ground floor: what dispatchers, workers and the load generator share."""
