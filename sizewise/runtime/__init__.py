"""What a long-running process needs: signals, logging, a fine clock and metrics."""
