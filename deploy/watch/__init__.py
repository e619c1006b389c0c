"""The live page for a whole cluster: `sizewise watch`, `up --monitor` and `demo --watch`."""
