"""Problems that are handed to the loop in another form. Each wraps a `Form`, such as a `Driver`."""
