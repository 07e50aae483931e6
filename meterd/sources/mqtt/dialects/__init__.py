"""One module for each value of `source.dialect`. `base` says what a dialect must provide."""
