"""A recogniser as a C project for a microcontroller."""
