"""Answering queries from the fits in memory and each user's own ratings."""
