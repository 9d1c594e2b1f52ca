"""From bytes to a table of text cells, whatever the file's format."""
