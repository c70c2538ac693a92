"""Printouts whose traces are vector paths: from a page's lines and words to traces, their scale, and leads in time."""
