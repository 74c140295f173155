"""Numerical building blocks. Nothing here imports the rest of jaxdoe."""
