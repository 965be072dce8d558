"""The choices of g: penalties and constraints."""
