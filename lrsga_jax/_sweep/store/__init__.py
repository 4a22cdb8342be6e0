"""Results on disk: format, damage, extension and locks."""
