"""HTTP/1.1: exchanges, the front that admits them, the admin port, and a client."""
