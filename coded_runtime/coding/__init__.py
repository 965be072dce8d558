"""The layered MDS code: where its rows lie, what they cost, and how they are decoded."""
