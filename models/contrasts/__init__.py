"""Functions of published estimates, over parameters, subgroups and analyses."""
