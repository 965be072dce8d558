"""Formats that programs write, which hold arrays and follow a specification."""
