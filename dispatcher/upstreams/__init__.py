"""Finding workers and backends, staying connected to them, and speaking to them."""
