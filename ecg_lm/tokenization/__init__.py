"""Recordings to tokens, and the tools for building and inspecting a vocabulary."""
