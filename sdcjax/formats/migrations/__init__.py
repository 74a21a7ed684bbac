"""Turns what earlier versions stored into today's form, as it is opened."""
