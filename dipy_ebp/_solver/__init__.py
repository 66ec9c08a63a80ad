"""The two compiled algorithms, and what they share."""
