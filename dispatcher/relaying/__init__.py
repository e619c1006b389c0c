"""Seeing each request through to one answer, whatever becomes of its worker."""
