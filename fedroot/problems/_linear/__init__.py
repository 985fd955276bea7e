"""Linear models: the operator for any loss of a row's score, and the built-in ones."""
