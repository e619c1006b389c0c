"""Which jobs arrive when, and at what shape of cluster."""
