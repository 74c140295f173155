"""The design criteria and their estimators."""
