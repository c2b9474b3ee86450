"""The one place where input is checked. Nothing here changes or keeps the caller's arrays."""
