"""Recognises the graphs in a model, and keeps them prepared for our operators."""
