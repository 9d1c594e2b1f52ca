"""Reading and writing the files that users have. Only `options` is free of Polars."""
