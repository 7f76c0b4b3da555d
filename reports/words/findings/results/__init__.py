"""The words of findings about estimates, tests, books and runs."""
