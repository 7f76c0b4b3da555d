"""The tables as Word and Excel files."""
