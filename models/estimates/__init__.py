"""An estimate with its influences, and what is made from it: draws, intervals, tests and pooling."""
