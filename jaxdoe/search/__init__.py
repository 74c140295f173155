"""The search algorithms, and the protocol that they share."""
