"""One module or package for each kind of broker, each behind `base.Source`."""
