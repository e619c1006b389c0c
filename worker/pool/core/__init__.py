"""The pool's decisions, for live workers and the model machine alike. Start with `pool`."""
