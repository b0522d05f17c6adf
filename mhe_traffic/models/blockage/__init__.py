"""A road on which lanes may be blocked, as a switching model for the multiple-model filters."""
