"""What is known of the rank and the smallest singular value, and how it is found out."""
