"""Results on disk: their format, their identity and the locks."""
