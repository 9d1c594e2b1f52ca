"""Reading and writing the files that users have. `options` and `transfers` load no Polars."""
