"""Each module measures meterd beside a baseline, in the same run."""
