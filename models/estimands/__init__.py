"""What is estimated, as a function of weights, data and parameters; and how any such function gets its error."""
