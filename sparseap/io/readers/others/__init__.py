"""Formats that other programs keep their data in."""
