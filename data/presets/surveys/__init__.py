"""A preset for each survey."""
