"""Showing and keeping results: tables, files, plots and pages."""
