"""Recommendations by unit-consistent tensor completion.

The names in `__all__` are the public library; every submodule is private.
"""
