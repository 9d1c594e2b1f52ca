"""From a column's cells to values: numbers, dates, lists and attributes."""
