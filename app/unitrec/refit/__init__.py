"""The background task that keeps the saved fits current."""
