"""Wires the parts together. This is the only package that knows them all."""
