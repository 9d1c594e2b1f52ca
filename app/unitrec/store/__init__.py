"""Tables, transactions, the change feed and saved fits: the only SQL."""
