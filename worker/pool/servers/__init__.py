"""Copies of an HTTP server, which each hold many requests: uvicorn for `--asgi`, and any at all for `--serve`."""
