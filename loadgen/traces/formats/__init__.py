"""Splitting each format's lines into rows under named columns."""
