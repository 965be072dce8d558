"""Where the entries of a matrix come from, and how a range of them is fetched."""
