"""The R-peak detector: a small network reads each lead, and the leads vote. It looks at most 2.5 s ahead."""
