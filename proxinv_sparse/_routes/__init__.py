"""The ways to take a step. A route is one file here, listed in `members.ROUTES`."""
