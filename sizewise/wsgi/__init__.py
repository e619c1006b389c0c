"""The server's side of WSGI (PEP 3333), for the child processes of `worker --wsgi`."""
