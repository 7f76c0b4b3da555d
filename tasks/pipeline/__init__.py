"""A whole run: its settings, the order of its stages, and how they are carried out."""
