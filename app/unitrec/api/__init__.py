"""Routes, schemas, credentials and error replies: the only FastAPI."""
