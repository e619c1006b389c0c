"""Giving each request a size."""
