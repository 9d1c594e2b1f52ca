"""The items in memory, and the filters over them. Nothing here knows a model."""
