"""The dispatcher: takes HTTP requests and sends each to a worker or a backend."""
