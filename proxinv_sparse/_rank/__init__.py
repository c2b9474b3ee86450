"""The one owner of scaling, rank, null vectors, their projection, and the smallest singular value."""
