"""The model file, and other toolkits' files."""
