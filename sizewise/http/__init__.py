"""HTTP/1.1: the front that both dispatchers and workers serve, and a client."""
