"""The field, turned into rounds."""
