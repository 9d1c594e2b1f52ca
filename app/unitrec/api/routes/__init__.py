"""Thin routes, a file for each heading of the API docs."""
