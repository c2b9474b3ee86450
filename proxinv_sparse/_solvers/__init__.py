"""Ways to take the proximal step, and the chooser among them.

None of them decides anything about the rank.
"""
