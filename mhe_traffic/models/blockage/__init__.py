"""A road on which lanes may be blocked is a switching model for the multiple-model filters."""
