"""The link between a dispatcher and a worker: its messages, frames and credentials."""
