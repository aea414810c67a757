"""Readers that turn files into arrays in memory. They do not import torch."""
