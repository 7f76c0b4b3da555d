"""Checks that look at the values in a table for signs of a mistake, such as a code for no answer."""
