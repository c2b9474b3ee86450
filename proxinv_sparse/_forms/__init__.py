"""Problems that are handed to the loop in another form."""
