"""The dispatcher's decisions about each request. No I/O happens here: sockets and the simulator drive it alike."""
